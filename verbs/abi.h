// The part of libibverbs' stable ABI that this package uses, declared here so
// that building needs no RDMA headers. Names follow <infiniband/verbs.h>, and
// TestABI compares the two. Members named pad* stand for fields we never touch.
#ifndef FURROW_VERBS_ABI_H
#define FURROW_VERBS_ABI_H

#include <stddef.h>
#include <stdint.h>

enum {
	ABI_FORK_DISABLED = 0,

	ABI_PORT_INIT = 2,
	ABI_PORT_ARMED = 3,
	ABI_PORT_ACTIVE = 4,
	ABI_LINK_LAYER_ETHERNET = 2,
	ABI_QPF_GRH_REQUIRED = 1,
	ABI_MTU_256 = 1, // each further value doubles the size
	ABI_GID_TYPE_ROCE_V1 = 1,
	ABI_GID_TYPE_ROCE_V2 = 2,

	ABI_ACCESS_LOCAL_WRITE = 1 << 0,
	ABI_ACCESS_REMOTE_WRITE = 1 << 1,
	ABI_ACCESS_REMOTE_READ = 1 << 2,

	ABI_QPT_RC = 2,
	ABI_QPS_INIT = 1,
	ABI_QPS_RTR = 2,
	ABI_QPS_RTS = 3,
	ABI_QPS_ERR = 6,

	ABI_QP_STATE = 1 << 0,
	ABI_QP_ACCESS_FLAGS = 1 << 3,
	ABI_QP_PKEY_INDEX = 1 << 4,
	ABI_QP_PORT = 1 << 5,
	ABI_QP_AV = 1 << 7,
	ABI_QP_PATH_MTU = 1 << 8,
	ABI_QP_TIMEOUT = 1 << 9,
	ABI_QP_RETRY_CNT = 1 << 10,
	ABI_QP_RNR_RETRY = 1 << 11,
	ABI_QP_RQ_PSN = 1 << 12,
	ABI_QP_MAX_QP_RD_ATOMIC = 1 << 13,
	ABI_QP_MIN_RNR_TIMER = 1 << 15,
	ABI_QP_SQ_PSN = 1 << 16,
	ABI_QP_MAX_DEST_RD_ATOMIC = 1 << 17,
	ABI_QP_DEST_QPN = 1 << 20,

	ABI_WR_RDMA_WRITE = 0,
	ABI_WR_RDMA_READ = 4,
	ABI_SEND_SIGNALED = 1 << 1,
	ABI_WC_SUCCESS = 0,
	ABI_WC_REM_ACCESS_ERR = 10,
	ABI_WC_RETRY_EXC_ERR = 12,
};

// We allocate the following structures, so their sizes matter.

struct abi_device_attr {
	uint64_t pad0[14];
	int max_qp_wr;
	int pad1[4];
	int max_cqe;
	int pad2[2];
	int max_qp_rd_atom;
	int pad3[2];
	int max_qp_init_rd_atom;
	int pad4[16];
	uint8_t pad5[3];
	uint8_t phys_port_cnt;
};

struct abi_port_attr {
	uint32_t state;
	uint32_t pad0;
	uint32_t active_mtu;
	int gid_tbl_len;
	uint32_t pad1;
	uint32_t max_msg_sz;
	uint16_t pad2[5];
	uint16_t lid;
	uint8_t pad3[10];
	uint8_t link_layer;
	uint8_t flags;
	uint32_t pad4;
};

struct abi_gid_entry {
	_Alignas(uint64_t) uint8_t gid[16];
	uint32_t gid_index;
	uint32_t port_num;
	uint32_t gid_type;
	uint32_t ndev_ifindex;
};

struct abi_qp_cap {
	uint32_t max_send_wr;
	uint32_t max_recv_wr;
	uint32_t max_send_sge;
	uint32_t max_recv_sge;
	uint32_t pad0;
};

struct abi_qp_init_attr {
	void *pad0;
	struct abi_cq *send_cq;
	struct abi_cq *recv_cq;
	void *pad1;
	struct abi_qp_cap cap;
	uint32_t qp_type;
	int pad2;
};

struct abi_global_route {
	_Alignas(uint64_t) uint8_t dgid[16];
	uint32_t pad0;
	uint8_t sgid_index;
	uint8_t hop_limit;
	uint8_t pad1;
};

struct abi_ah_attr {
	struct abi_global_route grh;
	uint16_t dlid;
	uint8_t pad0[3];
	uint8_t is_global;
	uint8_t port_num;
};

struct abi_qp_attr {
	uint32_t qp_state;
	uint32_t pad0;
	uint32_t path_mtu;
	uint32_t pad1[2];
	uint32_t rq_psn;
	uint32_t sq_psn;
	uint32_t dest_qp_num;
	uint32_t qp_access_flags;
	struct abi_qp_cap pad2;
	struct abi_ah_attr ah_attr;
	struct abi_ah_attr pad3;
	uint16_t pkey_index;
	uint8_t pad4[4];
	uint8_t max_rd_atomic;
	uint8_t max_dest_rd_atomic;
	uint8_t min_rnr_timer;
	uint8_t port_num;
	uint8_t timeout;
	uint8_t retry_cnt;
	uint8_t rnr_retry;
	uint32_t pad5[2];
};

struct abi_sge {
	uint64_t addr;
	uint32_t length;
	uint32_t lkey;
};

struct abi_send_wr {
	uint64_t wr_id;
	struct abi_send_wr *next;
	struct abi_sge *sg_list;
	int num_sge;
	uint32_t opcode;
	uint32_t send_flags;
	uint32_t pad0;
	uint64_t remote_addr;
	uint32_t rkey;
	uint64_t pad1[9];
};

struct abi_wc {
	uint64_t wr_id;
	uint32_t status;
	uint32_t pad0[9];
};

// The library allocates the rest, so only their leading fields are declared.

struct abi_device;
struct abi_pd;

struct abi_cq {
	struct abi_context *context;
};

struct abi_qp {
	struct abi_context *context;
	void *pad0[5];
	uint32_t pad1;
	uint32_t qp_num;
};

struct abi_mr {
	void *pad0[4];
	uint32_t pad1;
	uint32_t lkey;
	uint32_t rkey;
};

struct abi_comp_channel {
	void *pad0;
	int fd;
};

// The data-path verbs are inline functions that call through this table.
struct abi_context {
	void *pad0[12];
	int (*poll_cq)(struct abi_cq *, int, struct abi_wc *);
	int (*req_notify_cq)(struct abi_cq *, int);
	void *pad1[12];
	int (*post_send)(struct abi_qp *, struct abi_send_wr *, struct abi_send_wr **);
	void *pad2[6];
	int pad3[2];
	int num_comp_vectors;
};

#endif
