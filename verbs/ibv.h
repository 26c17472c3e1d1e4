// Entry points into the loaded library, as Go cannot call a function pointer.
// Those that return a pointer set errno. Those that return int return 0 or an
// errno, unless they say otherwise.
#ifndef FURROW_VERBS_IBV_H
#define FURROW_VERBS_IBV_H

#include "abi.h"

// The most data requests in one chain. A fence may follow them.
enum { FV_MAX_SEGMENTS = 4 };

// One chain of requests, of which only the last reports its completion.
struct fv_chain {
	uint64_t id;
	uint64_t local, remote, length;
	uint64_t fence; // if not 0, the last remote byte is read back to here
	uint32_t lkey, rkey, fence_lkey;
	uint32_t segment; // the most bytes in one request
	uint32_t opcode;
};

struct fv_progress {
	uint64_t id;     // the last chain that succeeded, or 0
	uint32_t status; // of the request that failed after it, or ABI_WC_SUCCESS
	int err;
};

// Returns NULL, or why loading failed. Call it once, before all the others.
const char *fv_load(const char *library);

struct abi_context *fv_open(const char *name);
int fv_close(struct abi_context *);
int fv_query_device(struct abi_context *, struct abi_device_attr *);
int fv_query_port(struct abi_context *, uint8_t port, struct abi_port_attr *);
// Returns the number of entries filled, or a negated errno.
long fv_query_gids(struct abi_context *, struct abi_gid_entry *, size_t max);

struct abi_pd *fv_alloc_pd(struct abi_context *);
int fv_dealloc_pd(struct abi_pd *);
struct abi_mr *fv_reg_mr(struct abi_pd *, uintptr_t addr, size_t length, int access);
int fv_dereg_mr(struct abi_mr *);

struct abi_comp_channel *fv_create_channel(struct abi_context *);
int fv_destroy_channel(struct abi_comp_channel *);
struct abi_cq *fv_create_cq(struct abi_context *, int entries, struct abi_comp_channel *, int vector);
int fv_destroy_cq(struct abi_cq *);
struct abi_qp *fv_create_qp(struct abi_pd *, struct abi_qp_init_attr *);
int fv_modify_qp(struct abi_qp *, struct abi_qp_attr *, int mask);
int fv_destroy_qp(struct abi_qp *);

int fv_post(struct abi_qp *, struct fv_chain);
// Takes a batch of completions. If there are none, the queue is left armed.
struct fv_progress fv_reap(struct abi_cq *);
// Takes one event from the channel and acknowledges it.
int fv_take_event(struct abi_comp_channel *);
const char *fv_status_text(uint32_t status);

#endif
