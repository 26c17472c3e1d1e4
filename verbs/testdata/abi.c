// Compiles only if abi.h agrees with the real header.
#include <infiniband/verbs.h>

#include "../abi.h"

#define MEMBER_SIZE(type, member) sizeof(((type *)0)->member)

#define CONSTANT(name) _Static_assert((long)ABI_##name == (long)IBV_##name, #name);
#define RENAMED(type, ours, theirs) \
	_Static_assert(offsetof(struct abi_##type, ours) == offsetof(struct ibv_##type, theirs), "offset of " #type "." #ours); \
	_Static_assert(MEMBER_SIZE(struct abi_##type, ours) == MEMBER_SIZE(struct ibv_##type, theirs), "size of " #type "." #ours);
#define FIELD(type, name) RENAMED(type, name, name)
#define WHOLE(type) \
	_Static_assert(sizeof(struct abi_##type) == sizeof(struct ibv_##type), "size of " #type); \
	_Static_assert(_Alignof(struct abi_##type) == _Alignof(struct ibv_##type), "alignment of " #type);
// For structures that gain fields in their tail padding and beyond.
#define ROOM_FOR(type) _Static_assert(sizeof(struct abi_##type) >= sizeof(struct ibv_##type), "size of " #type);

CONSTANT(FORK_DISABLED)
CONSTANT(PORT_INIT)
CONSTANT(PORT_ARMED)
CONSTANT(PORT_ACTIVE)
CONSTANT(LINK_LAYER_ETHERNET)
CONSTANT(QPF_GRH_REQUIRED)
CONSTANT(MTU_256)
CONSTANT(GID_TYPE_ROCE_V1)
CONSTANT(GID_TYPE_ROCE_V2)
CONSTANT(ACCESS_LOCAL_WRITE)
CONSTANT(ACCESS_REMOTE_WRITE)
CONSTANT(ACCESS_REMOTE_READ)
CONSTANT(QPT_RC)
CONSTANT(QPS_INIT)
CONSTANT(QPS_RTR)
CONSTANT(QPS_RTS)
CONSTANT(QPS_ERR)
CONSTANT(QP_STATE)
CONSTANT(QP_ACCESS_FLAGS)
CONSTANT(QP_PKEY_INDEX)
CONSTANT(QP_PORT)
CONSTANT(QP_AV)
CONSTANT(QP_PATH_MTU)
CONSTANT(QP_TIMEOUT)
CONSTANT(QP_RETRY_CNT)
CONSTANT(QP_RNR_RETRY)
CONSTANT(QP_RQ_PSN)
CONSTANT(QP_MAX_QP_RD_ATOMIC)
CONSTANT(QP_MIN_RNR_TIMER)
CONSTANT(QP_SQ_PSN)
CONSTANT(QP_MAX_DEST_RD_ATOMIC)
CONSTANT(QP_DEST_QPN)
CONSTANT(WR_RDMA_WRITE)
CONSTANT(WR_RDMA_READ)
CONSTANT(SEND_SIGNALED)
CONSTANT(WC_SUCCESS)
CONSTANT(WC_REM_ACCESS_ERR)
CONSTANT(WC_RETRY_EXC_ERR)
_Static_assert(IBV_MTU_4096 == IBV_MTU_256 + 4, "MTU values double");

WHOLE(device_attr)
FIELD(device_attr, max_qp_wr)
FIELD(device_attr, max_cqe)
FIELD(device_attr, max_qp_rd_atom)
FIELD(device_attr, max_qp_init_rd_atom)
FIELD(device_attr, phys_port_cnt)

ROOM_FOR(port_attr)
FIELD(port_attr, state)
FIELD(port_attr, active_mtu)
FIELD(port_attr, gid_tbl_len)
FIELD(port_attr, max_msg_sz)
FIELD(port_attr, lid)
FIELD(port_attr, link_layer)
FIELD(port_attr, flags)

WHOLE(gid_entry)
FIELD(gid_entry, gid)
FIELD(gid_entry, gid_index)
FIELD(gid_entry, port_num)
FIELD(gid_entry, gid_type)
FIELD(gid_entry, ndev_ifindex)

WHOLE(qp_cap)
FIELD(qp_cap, max_send_wr)
FIELD(qp_cap, max_recv_wr)
FIELD(qp_cap, max_send_sge)
FIELD(qp_cap, max_recv_sge)

WHOLE(qp_init_attr)
FIELD(qp_init_attr, send_cq)
FIELD(qp_init_attr, recv_cq)
FIELD(qp_init_attr, cap)
FIELD(qp_init_attr, qp_type)

WHOLE(global_route)
FIELD(global_route, dgid)
FIELD(global_route, sgid_index)
FIELD(global_route, hop_limit)

WHOLE(ah_attr)
FIELD(ah_attr, grh)
FIELD(ah_attr, dlid)
FIELD(ah_attr, is_global)
FIELD(ah_attr, port_num)

WHOLE(qp_attr)
FIELD(qp_attr, qp_state)
FIELD(qp_attr, path_mtu)
FIELD(qp_attr, rq_psn)
FIELD(qp_attr, sq_psn)
FIELD(qp_attr, dest_qp_num)
FIELD(qp_attr, qp_access_flags)
FIELD(qp_attr, ah_attr)
FIELD(qp_attr, pkey_index)
FIELD(qp_attr, max_rd_atomic)
FIELD(qp_attr, max_dest_rd_atomic)
FIELD(qp_attr, min_rnr_timer)
FIELD(qp_attr, port_num)
FIELD(qp_attr, timeout)
FIELD(qp_attr, retry_cnt)
FIELD(qp_attr, rnr_retry)

WHOLE(sge)
FIELD(sge, addr)
FIELD(sge, length)
FIELD(sge, lkey)

WHOLE(send_wr)
FIELD(send_wr, wr_id)
FIELD(send_wr, next)
FIELD(send_wr, sg_list)
FIELD(send_wr, num_sge)
FIELD(send_wr, opcode)
FIELD(send_wr, send_flags)
RENAMED(send_wr, remote_addr, wr.rdma.remote_addr)
RENAMED(send_wr, rkey, wr.rdma.rkey)

WHOLE(wc)
FIELD(wc, wr_id)
FIELD(wc, status)

FIELD(cq, context)

FIELD(qp, context)
FIELD(qp, qp_num)

FIELD(mr, lkey)
FIELD(mr, rkey)

FIELD(comp_channel, fd)

RENAMED(context, poll_cq, ops.poll_cq)
RENAMED(context, req_notify_cq, ops.req_notify_cq)
RENAMED(context, post_send, ops.post_send)
FIELD(context, num_comp_vectors)
