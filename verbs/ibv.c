//go:build cgo

#define _GNU_SOURCE
#include "ibv.h"

#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

// Most symbols also have a 1.0 version with other structures, so each is bound
// by version. Columns: symbol, version, result, parameters.
#define SYMBOLS(X) \
	X(ibv_fork_init, "1.1", int, (void)) \
	X(ibv_get_device_list, "1.1", struct abi_device **, (int *)) \
	X(ibv_free_device_list, "1.1", void, (struct abi_device **)) \
	X(ibv_get_device_name, "1.1", const char *, (struct abi_device *)) \
	X(ibv_open_device, "1.1", struct abi_context *, (struct abi_device *)) \
	X(ibv_close_device, "1.1", int, (struct abi_context *)) \
	X(ibv_query_device, "1.1", int, (struct abi_context *, struct abi_device_attr *)) \
	X(ibv_query_port, "1.1", int, (struct abi_context *, uint8_t, struct abi_port_attr *)) \
	X(_ibv_query_gid_table, "1.11", long, (struct abi_context *, struct abi_gid_entry *, size_t, uint32_t, size_t)) \
	X(ibv_alloc_pd, "1.1", struct abi_pd *, (struct abi_context *)) \
	X(ibv_dealloc_pd, "1.1", int, (struct abi_pd *)) \
	X(ibv_reg_mr, "1.1", struct abi_mr *, (struct abi_pd *, void *, size_t, int)) \
	X(ibv_dereg_mr, "1.1", int, (struct abi_mr *)) \
	X(ibv_create_comp_channel, "1.0", struct abi_comp_channel *, (struct abi_context *)) \
	X(ibv_destroy_comp_channel, "1.0", int, (struct abi_comp_channel *)) \
	X(ibv_create_cq, "1.1", struct abi_cq *, (struct abi_context *, int, void *, struct abi_comp_channel *, int)) \
	X(ibv_destroy_cq, "1.1", int, (struct abi_cq *)) \
	X(ibv_get_cq_event, "1.1", int, (struct abi_comp_channel *, struct abi_cq **, void **)) \
	X(ibv_ack_cq_events, "1.1", void, (struct abi_cq *, unsigned)) \
	X(ibv_create_qp, "1.1", struct abi_qp *, (struct abi_pd *, struct abi_qp_init_attr *)) \
	X(ibv_modify_qp, "1.1", int, (struct abi_qp *, struct abi_qp_attr *, int)) \
	X(ibv_destroy_qp, "1.1", int, (struct abi_qp *)) \
	X(ibv_wc_status_str, "1.1", const char *, (uint32_t))

#define DECLARE(symbol, version, result, parameters) static result(*symbol) parameters;
SYMBOLS(DECLARE)

// dlerror's text belongs to the thread, which the goroutine may leave.
static const char *load_error(void)
{
	static char text[512];
	snprintf(text, sizeof text, "%s", dlerror());
	return text;
}

const char *fv_load(const char *library)
{
	void *lib = dlopen(library, RTLD_NOW);
	if (!lib)
		return load_error();

#define BIND(symbol, version, result, parameters) \
	if (!(symbol = dlvsym(lib, #symbol, "IBVERBS_" version))) \
		return load_error();
	SYMBOLS(BIND)

	// Fork protection slows every registration, and newer kernels do without.
	int (*fork_status)(void) = dlvsym(lib, "ibv_is_fork_initialized", "IBVERBS_1.13");
	if (fork_status && fork_status() == ABI_FORK_DISABLED && ibv_fork_init() != 0)
		return "ibv_fork_init failed";
	return NULL;
}

// Providers report failure as an errno, a negated errno, or -1 with errno set.
static int as_errno(int rc)
{
	if (rc == -1 && errno)
		return errno;
	return rc < 0 ? -rc : rc;
}

struct abi_context *fv_open(const char *name)
{
	struct abi_device **list = ibv_get_device_list(NULL);
	if (!list) {
		if (errno == ENOSYS)
			errno = ENODEV;
		return NULL;
	}
	struct abi_device **device = list;
	while (*device && strcmp(ibv_get_device_name(*device), name) != 0)
		device++;
	struct abi_context *context = *device ? ibv_open_device(*device) : NULL;
	int err = *device ? errno : ENODEV;
	ibv_free_device_list(list);
	errno = err;
	return context;
}

int fv_close(struct abi_context *context) { return as_errno(ibv_close_device(context)); }

int fv_query_device(struct abi_context *context, struct abi_device_attr *attr)
{
	return as_errno(ibv_query_device(context, attr));
}

int fv_query_port(struct abi_context *context, uint8_t port, struct abi_port_attr *attr)
{
	return as_errno(ibv_query_port(context, port, attr));
}

long fv_query_gids(struct abi_context *context, struct abi_gid_entry *entries, size_t max)
{
	return _ibv_query_gid_table(context, entries, max, 0, sizeof *entries);
}

struct abi_pd *fv_alloc_pd(struct abi_context *context) { return ibv_alloc_pd(context); }

int fv_dealloc_pd(struct abi_pd *pd) { return as_errno(ibv_dealloc_pd(pd)); }

struct abi_mr *fv_reg_mr(struct abi_pd *pd, uintptr_t addr, size_t length, int access)
{
	return ibv_reg_mr(pd, (void *)addr, length, access);
}

int fv_dereg_mr(struct abi_mr *mr) { return as_errno(ibv_dereg_mr(mr)); }

struct abi_comp_channel *fv_create_channel(struct abi_context *context)
{
	return ibv_create_comp_channel(context);
}

int fv_destroy_channel(struct abi_comp_channel *channel)
{
	return as_errno(ibv_destroy_comp_channel(channel));
}

struct abi_cq *fv_create_cq(struct abi_context *context, int entries, struct abi_comp_channel *channel, int vector)
{
	return ibv_create_cq(context, entries, NULL, channel, vector);
}

int fv_destroy_cq(struct abi_cq *cq) { return as_errno(ibv_destroy_cq(cq)); }

struct abi_qp *fv_create_qp(struct abi_pd *pd, struct abi_qp_init_attr *attr)
{
	return ibv_create_qp(pd, attr);
}

int fv_modify_qp(struct abi_qp *qp, struct abi_qp_attr *attr, int mask)
{
	return as_errno(ibv_modify_qp(qp, attr, mask));
}

int fv_destroy_qp(struct abi_qp *qp) { return as_errno(ibv_destroy_qp(qp)); }

int fv_post(struct abi_qp *qp, struct fv_chain c)
{
	struct abi_send_wr wr[FV_MAX_SEGMENTS + 1], *bad;
	struct abi_sge sge[FV_MAX_SEGMENTS + 1];
	int n = 0;

	if (c.length == 0 || c.length > (uint64_t)c.segment * FV_MAX_SEGMENTS)
		return EINVAL;
	for (uint64_t done = 0; done < c.length; done += c.segment, n++) {
		uint64_t left = c.length - done;
		sge[n] = (struct abi_sge){c.local + done, left < c.segment ? left : c.segment, c.lkey};
		wr[n] = (struct abi_send_wr){.opcode = c.opcode, .remote_addr = c.remote + done};
	}
	if (c.fence) {
		sge[n] = (struct abi_sge){c.fence, 1, c.fence_lkey};
		wr[n++] = (struct abi_send_wr){.opcode = ABI_WR_RDMA_READ, .remote_addr = c.remote + c.length - 1};
	}
	for (int i = 0; i < n; i++) {
		wr[i].wr_id = c.id;
		wr[i].next = i + 1 < n ? &wr[i + 1] : NULL;
		wr[i].sg_list = &sge[i];
		wr[i].num_sge = 1;
		wr[i].rkey = c.rkey;
	}
	wr[n - 1].send_flags = ABI_SEND_SIGNALED;
	return as_errno(qp->context->post_send(qp, wr, &bad));
}

struct fv_progress fv_reap(struct abi_cq *cq)
{
	enum { BATCH = 32 };
	struct abi_wc wc[BATCH];
	struct fv_progress p = {0};

	int n = cq->context->poll_cq(cq, BATCH, wc);
	if (n == 0) {
		if ((p.err = as_errno(cq->context->req_notify_cq(cq, 0))))
			return p;
		// A completion from just before the arming raises no event.
		n = cq->context->poll_cq(cq, BATCH, wc);
	}
	if (n < 0)
		p.err = EIO;
	for (int i = 0; i < n && (p.status = wc[i].status) == ABI_WC_SUCCESS; i++)
		p.id = wc[i].wr_id;
	return p;
}

int fv_take_event(struct abi_comp_channel *channel)
{
	struct abi_cq *cq;
	void *unused;

	errno = 0;
	if (ibv_get_cq_event(channel, &cq, &unused) != 0)
		return errno ? errno : EIO;
	// Destroying a queue blocks until all of its events are acknowledged.
	ibv_ack_cq_events(cq, 1);
	return 0;
}

const char *fv_status_text(uint32_t status) { return ibv_wc_status_str(status); }
