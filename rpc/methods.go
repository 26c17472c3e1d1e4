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
)

// Method is a call with request type Q and reply type R.
type Method[Q, R proto.Message] struct {
	code       code
	traits     traits
	newRequest func() Q
	newReply   func() R
}

type message[T any] interface {
	*T
	proto.Message
}

func method[Q, R any, PQ message[Q], PR message[R]](c code, t traits) Method[PQ, PR] {
	return Method[PQ, PR]{c, t, func() PQ { return new(Q) }, func() PR { return new(R) }}
}

// Setting up a transport.
var (
	setUpRDMA = method[pb.Rail, pb.Rail](8, 0)
	setUpShm  = method[pb.SharedMemory, pb.Empty](9, 0)
	probe     = method[pb.Probe, pb.Empty](10, 0)
)

// Calls that look at any server, and change nothing.
var (
	Inspect = method[pb.Empty, pb.Inspection](11, polls)
	trial   = method[pb.Trial, pb.Empty](12, 0)
)

// Calls to a gfsd under a grant.
var (
	Read    = method[pb.ReadRequest, pb.ReadReply](16, granted)
	Write   = method[pb.WriteRequest, pb.WriteReply](17, granted)
	Punch   = method[pb.PunchRequest, pb.WriteReply](18, granted)
	Copy    = method[pb.CopyRequest, pb.WriteReply](19, granted|waits)
	Seek    = method[pb.SeekRequest, pb.SeekReply](20, granted)
	Forward = method[pb.ForwardRequest, pb.Empty](21, granted)
	Hash    = method[pb.HashRequest, pb.HashReply](22, granted)
)

// Commands from gfmd to a gfsd.
var (
	Fence      = method[pb.FenceRequest, pb.FenceReply](32, 0)
	Sync       = method[pb.ChunkList, pb.SyncReply](33, 0)
	Delete     = method[pb.ChunkList, pb.Space](34, 0)
	Pull       = method[pb.PullRequest, pb.PullReply](35, polls|waits)
	Verify     = method[pb.VerifyRequest, pb.CopyState](36, polls|waits)
	ListChunks = method[pb.ListChunksRequest, pb.ListChunksReply](37, polls)
	Snapshot   = method[pb.SnapshotRequest, pb.SnapshotReply](48, polls)
	Transfer   = method[pb.TransferRequest, pb.TransferReply](49, polls|waits|large)
)

// Calls from a client to gfmd.
var (
	Attach       = method[pb.AttachRequest, pb.AttachReply](64, large)
	Renew        = method[pb.Empty, pb.RenewReply](65, polls|waits)
	Detach       = method[pb.Empty, pb.Empty](66, 0)
	Lookup       = method[pb.LookupRequest, pb.LookupReply](67, polls)
	GetAttr      = method[pb.InodeRequest, pb.AttrReply](68, polls)
	SetAttr      = method[pb.SetAttrRequest, pb.ChangeReply](69, 0)
	Make         = method[pb.MakeRequest, pb.ChangeReply](70, 0)
	HardLink     = method[pb.LinkRequest, pb.ChangeReply](71, 0)
	Remove       = method[pb.RemoveRequest, pb.ChangeReply](72, 0)
	Rename       = method[pb.RenameRequest, pb.ChangeReply](73, 0)
	ReadDir      = method[pb.ReadDirRequest, pb.ReadDirReply](74, polls)
	GetXattr     = method[pb.XattrRequest, pb.XattrReply](75, polls)
	ListXattrs   = method[pb.InodeRequest, pb.XattrReply](76, polls)
	SetXattr     = method[pb.XattrRequest, pb.ChangeReply](77, 0)
	Open         = method[pb.OpenRequest, pb.OpenReply](78, 0)
	Release      = method[pb.ReleaseRequest, pb.Empty](79, 0)
	Layout       = method[pb.LayoutRequest, pb.LayoutReply](80, 0)
	Publish      = method[pb.PublishRequest, pb.PublishReply](81, 0)
	Lock         = method[pb.LockRequest, pb.LockReply](82, 0)
	AwaitLock    = method[pb.LockRequest, pb.Empty](83, polls|waits)
	AcquireToken = method[pb.TokenRequest, pb.AttrReply](84, waits)
	ReturnToken  = method[pb.TokenRequest, pb.Empty](85, 0)
	StatFS       = method[pb.InodeRequest, pb.StatFSReply](86, polls)
)

// Calls from a gfsd to gfmd.
var (
	Register  = method[pb.RegisterRequest, pb.RegisterReply](112, 0)
	Heartbeat = method[pb.HeartbeatRequest, pb.HeartbeatReply](113, 0)
)

// StandBy is the call from a standby to the active gfmd.
var StandBy = method[pb.MetaStatus, pb.Roster](120, polls)

// Calls for administration.
var (
	Status    = method[pb.Empty, pb.StatusReply](128, polls)
	Where     = method[pb.WhereRequest, pb.WhereReply](129, polls)
	Policy    = method[pb.PolicyRequest, pb.PolicyReply](130, 0)
	Quota     = method[pb.QuotaRequest, pb.QuotaReply](131, 0)
	Fsck      = method[pb.StepRequest, pb.StepReply](132, polls)
	Drain     = method[pb.StepRequest, pb.StepReply](133, polls)
	Rebalance = method[pb.StepRequest, pb.StepReply](134, polls)
)

// Calls about backups: from gfmd to a gfsd, and from an administrator to gfmd.
var (
	ListAside = method[pb.ListAsideRequest, pb.ListAsideReply](56, polls)
	Place     = method[pb.PlaceRequest, pb.Empty](57, waits)
	Dump      = method[pb.DumpRequest, pb.DumpReply](142, polls|waits)
)

// Calls about cloud trees.
var (
	CloudAdd    = method[pb.CloudAddRequest, pb.Empty](144, waits)
	CloudRemove = method[pb.CloudRemoveRequest, pb.Empty](145, waits)
	CloudLog    = method[pb.CloudLogRequest, pb.CloudLogReply](146, polls)
	CloudSync   = method[pb.CloudSyncRequest, pb.CloudSyncReply](147, polls|waits)
	CloudMove   = method[pb.CloudMoveRequest, pb.CloudMoveReply](148, polls|waits)
)

// Calls about prefetching: to a gfsd from its clients, from other gfsd and from
// gfmd; then to gfmd from a gfsd, and from clients.
var (
	Accessed      = method[pb.AccessReport, pb.Empty](160, polls)
	Warm          = method[pb.WarmRequest, pb.WarmReply](161, polls|waits)
	ReadSpare     = method[pb.ReadRequest, pb.ReadReply](162, granted|waits)
	Predict       = method[pb.PredictRequest, pb.PredictReply](163, polls)
	PoolHolds     = method[pb.PoolRange, pb.PoolCopies](164, polls)
	PoolDrop      = method[pb.PoolRange, pb.Empty](165, polls)
	ElementStatus = method[pb.Empty, pb.PrefetchStatus](166, polls)
	ElementRules  = method[pb.RulesRequest, pb.RulesReply](167, polls|waits)

	Announce       = method[pb.AnnounceRequest, pb.PoolCopies](168, polls|waits)
	Advisers       = method[pb.AdvisersRequest, pb.AdvisersReply](169, polls)
	Locate         = method[pb.LocateRequest, pb.LocateReply](170, polls|waits)
	PrefetchStatus = method[pb.Empty, pb.PrefetchStatusReply](171, polls|waits)
	PrefetchRules  = method[pb.RulesRequest, pb.RulesReply](172, polls|waits)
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

// NewReply returns an empty reply.
func (m Method[Q, R]) NewReply() R { return m.newReply() }

// Handle has s answer the method with serve. Call it before s serves.
func (m Method[Q, R]) Handle(s *Server, serve func(*Request, Q) (R, error)) {
	s.handlers[m.code] = &handler{
		traits:     m.traits,
		newRequest: func() proto.Message { return m.newRequest() },
		serve:      func(r *Request) (proto.Message, error) { return serve(r, r.message.(Q)) },
	}
}
