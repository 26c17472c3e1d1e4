package rpc

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/pb"
)

// code says what a frame is: one of the kinds below, or a method.
type code uint8

const (
	codeReply code = iota
	codeError
	codeBusy
	codeBind
	codeHello
	codeProof
)

type traits uint8

const (
	// polls: the call changes nothing, so a caller may simply stop waiting.
	polls traits = 1 << iota
	// large: the request may be as long as any message.
	large
	// granted: the call is made under a grant.
	granted
	// waits: the server usually holds the call for a while.
	waits
	// fills: the request is sized, and the reply has a payload of that length.
	fills
)

type sized interface{ GetLength() uint32 }

// Method is a call with request type Q and reply type R.
type Method[Q, R proto.Message] struct {
	code       code
	name       string
	traits     traits
	newRequest func() Q
	newReply   func() R
}

type message[T any] interface {
	*T
	proto.Message
}

func method[Q, R any, PQ message[Q], PR message[R]](c code, name string, t traits) Method[PQ, PR] {
	return Method[PQ, PR]{c, name, t, func() PQ { return new(Q) }, func() PR { return new(R) }}
}

// Setting up a transport.
var (
	setUpRDMA = method[pb.Rail, pb.Rail](8, "set_up_rdma", 0)
	setUpShm  = method[pb.SharedMemory, pb.Empty](9, "set_up_shm", 0)
	probe     = method[pb.Probe, pb.Empty](10, "probe", 0)
)

// Calls that look at any server, and change nothing.
var (
	Inspect  = method[pb.Empty, pb.Inspection](11, "inspect", polls)
	trial    = method[pb.Trial, pb.Empty](12, "trial", 0)
	Activity = method[pb.Empty, pb.Activity](13, "activity", polls)
)

// Calls to a gfsd under a grant.
var (
	Read    = method[pb.ReadRequest, pb.ReadReply](16, "read", granted|fills)
	Write   = method[pb.WriteRequest, pb.WriteReply](17, "write", granted)
	Punch   = method[pb.PunchRequest, pb.WriteReply](18, "punch", granted)
	Copy    = method[pb.CopyRequest, pb.WriteReply](19, "copy", granted|waits)
	Seek    = method[pb.SeekRequest, pb.SeekReply](20, "seek", granted)
	Forward = method[pb.ForwardRequest, pb.Empty](21, "forward", granted)
	Hash    = method[pb.HashRequest, pb.HashReply](22, "hash", granted)
)

// Commands from gfmd to a gfsd.
var (
	Fence      = method[pb.FenceRequest, pb.FenceReply](32, "fence", 0)
	Sync       = method[pb.ChunkList, pb.SyncReply](33, "sync", 0)
	Delete     = method[pb.ChunkList, pb.Space](34, "delete", 0)
	Pull       = method[pb.PullRequest, pb.PullReply](35, "pull", polls|waits)
	Verify     = method[pb.VerifyRequest, pb.CopyState](36, "verify", polls|waits)
	ListChunks = method[pb.ListChunksRequest, pb.ListChunksReply](37, "list_chunks", polls)
	Snapshot   = method[pb.SnapshotRequest, pb.SnapshotReply](48, "snapshot", polls)
	Transfer   = method[pb.TransferRequest, pb.TransferReply](49, "transfer", polls|waits|large)
)

// Calls from a client to gfmd.
var (
	Attach       = method[pb.AttachRequest, pb.AttachReply](64, "attach", large)
	Renew        = method[pb.Empty, pb.RenewReply](65, "renew", polls|waits)
	Detach       = method[pb.Empty, pb.Empty](66, "detach", 0)
	Lookup       = method[pb.LookupRequest, pb.LookupReply](67, "lookup", polls)
	GetAttr      = method[pb.InodeRequest, pb.AttrReply](68, "getattr", polls)
	SetAttr      = method[pb.SetAttrRequest, pb.ChangeReply](69, "setattr", 0)
	Make         = method[pb.MakeRequest, pb.ChangeReply](70, "make", 0)
	HardLink     = method[pb.LinkRequest, pb.ChangeReply](71, "hard_link", 0)
	Remove       = method[pb.RemoveRequest, pb.ChangeReply](72, "remove", 0)
	Rename       = method[pb.RenameRequest, pb.ChangeReply](73, "rename", 0)
	ReadDir      = method[pb.ReadDirRequest, pb.ReadDirReply](74, "readdir", polls)
	GetXattr     = method[pb.XattrRequest, pb.XattrReply](75, "getxattr", polls)
	ListXattrs   = method[pb.InodeRequest, pb.XattrReply](76, "listxattrs", polls)
	SetXattr     = method[pb.XattrRequest, pb.ChangeReply](77, "setxattr", 0)
	Open         = method[pb.OpenRequest, pb.OpenReply](78, "open", 0)
	Release      = method[pb.ReleaseRequest, pb.Empty](79, "release", 0)
	Layout       = method[pb.LayoutRequest, pb.LayoutReply](80, "layout", 0)
	Publish      = method[pb.PublishRequest, pb.PublishReply](81, "publish", 0)
	Lock         = method[pb.LockRequest, pb.LockReply](82, "lock", 0)
	AwaitLock    = method[pb.LockRequest, pb.Empty](83, "await_lock", polls|waits)
	AcquireToken = method[pb.TokenRequest, pb.AttrReply](84, "acquire_token", waits)
	ReturnToken  = method[pb.TokenRequest, pb.Empty](85, "return_token", 0)
	StatFS       = method[pb.InodeRequest, pb.StatFSReply](86, "statfs", polls)
	Describe     = method[pb.ClientReport, pb.Empty](100, "describe", polls)
)

// Calls from a gfsd to gfmd.
var (
	Register  = method[pb.RegisterRequest, pb.RegisterReply](112, "register", 0)
	Heartbeat = method[pb.HeartbeatRequest, pb.HeartbeatReply](113, "heartbeat", 0)
)

// StandBy is the call from a standby to the active gfmd.
var StandBy = method[pb.MetaStatus, pb.Roster](120, "stand_by", polls)

// Calls for administration.
var (
	Status    = method[pb.Empty, pb.StatusReply](128, "status", polls)
	Where     = method[pb.WhereRequest, pb.WhereReply](129, "where", polls)
	Policy    = method[pb.PolicyRequest, pb.PolicyReply](130, "policy", 0)
	Quota     = method[pb.QuotaRequest, pb.QuotaReply](131, "quota", 0)
	Fsck      = method[pb.StepRequest, pb.StepReply](132, "fsck", polls)
	Drain     = method[pb.StepRequest, pb.StepReply](133, "drain", polls)
	Rebalance = method[pb.StepRequest, pb.StepReply](134, "rebalance", polls)
	Clients   = method[pb.ClientsRequest, pb.ClientsReply](135, "clients", polls)
)

// Calls about backups: from gfmd to a gfsd, and from an administrator to gfmd.
var (
	ListAside = method[pb.ListAsideRequest, pb.ListAsideReply](56, "list_aside", polls)
	Place     = method[pb.PlaceRequest, pb.Empty](57, "place", waits)
	Dump      = method[pb.DumpRequest, pb.DumpReply](142, "dump", polls|waits)
)

// Calls about credentials: from an administrator, and from a gfsd.
var (
	Issue       = method[pb.IssueRequest, pb.IssueReply](136, "issue", 0)
	Revoke      = method[pb.RevokeRequest, pb.Empty](137, "revoke", waits)
	Credentials = method[pb.CredentialsRequest, pb.CredentialsReply](138, "credentials", polls)
	Revocations = method[pb.Empty, pb.Revocations](139, "revocations", polls)
)

// Calls about cloud trees.
var (
	CloudAdd    = method[pb.CloudAddRequest, pb.Empty](144, "cloud_add", waits)
	CloudRemove = method[pb.CloudRemoveRequest, pb.Empty](145, "cloud_remove", waits)
	CloudLog    = method[pb.CloudLogRequest, pb.CloudLogReply](146, "cloud_log", polls)
	CloudSync   = method[pb.CloudSyncRequest, pb.CloudSyncReply](147, "cloud_sync", polls|waits)
	CloudMove   = method[pb.CloudMoveRequest, pb.CloudMoveReply](148, "cloud_move", polls|waits)
)

// Calls about prefetching: to a gfsd from its clients, from other gfsd and from
// gfmd; then to gfmd from a gfsd, and from clients.
var (
	Accessed      = method[pb.AccessReport, pb.Empty](160, "accessed", polls)
	Warm          = method[pb.WarmRequest, pb.WarmReply](161, "warm", polls|waits)
	ReadSpare     = method[pb.ReadRequest, pb.ReadReply](162, "read_spare", granted|fills|waits)
	Predict       = method[pb.PredictRequest, pb.PredictReply](163, "predict", polls)
	PoolHolds     = method[pb.PoolRange, pb.PoolCopies](164, "pool_holds", polls)
	PoolDrop      = method[pb.PoolRange, pb.Empty](165, "pool_drop", polls)
	ElementStatus = method[pb.Empty, pb.PrefetchStatus](166, "element_status", polls)
	ElementRules  = method[pb.RulesRequest, pb.RulesReply](167, "element_rules", polls|waits)

	Announce       = method[pb.AnnounceRequest, pb.PoolCopies](168, "announce", polls|waits)
	Advisers       = method[pb.AdvisersRequest, pb.AdvisersReply](169, "advisers", polls)
	Locate         = method[pb.LocateRequest, pb.LocateReply](170, "locate", polls|waits)
	PrefetchStatus = method[pb.Empty, pb.PrefetchStatusReply](171, "prefetch_status", polls|waits)
	PrefetchRules  = method[pb.RulesRequest, pb.RulesReply](172, "prefetch_rules", polls|waits)
)

// Data is what a call to a gfsd carries beside its message.
type Data struct {
	Grant *Grant
	// Send goes to the server, or Receive is filled by it. Once the call has
	// returned, with or without an error, no server touches either.
	Send, Receive []byte
	// Whole is the size of the caller's request that this payload is part of, by
	// which the registration is chosen; zero for the payload's own.
	Whole int
}

// Call makes the call on c.
func (m Method[Q, R]) Call(ctx context.Context, c *Conn, request Q) (R, error) {
	reply := m.newReply()
	return reply, c.do(ctx, &exchange{code: m.code, traits: m.traits, request: request, reply: reply})
}

// Over makes the call on a link to a gfsd. An error names that server.
func (m Method[Q, R]) Over(ctx context.Context, l *Link, request Q, data Data) (R, error) {
	reply := m.newReply()
	return reply, l.do(ctx, &exchange{code: m.code, traits: m.traits, request: request, reply: reply, Data: data})
}

// Name is what metrics and furrow top call the method.
func (m Method[Q, R]) Name() string { return m.name }

// NewReply returns an empty reply.
func (m Method[Q, R]) NewReply() R { return m.newReply() }

// Handle has s answer the method with serve. Call it before s serves.
func (m Method[Q, R]) Handle(s *Server, serve func(*Request, Q) (R, error)) {
	s.handlers[m.code] = &handler{
		name:       m.name,
		traits:     m.traits,
		newRequest: func() proto.Message { return m.newRequest() },
		serve:      func(r *Request) (proto.Message, error) { return serve(r, r.message.(Q)) },
	}
}
