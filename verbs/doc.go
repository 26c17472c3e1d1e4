// Package verbs moves memory between hosts by one-sided RDMA, over InfiniBand
// or RoCE v2.
//
// It loads libibverbs.so.1 at run time, so it builds without the library's
// headers and one binary starts on every host. Where RDMA cannot work, which
// includes builds without cgo, [Ports], [FindRoute] and [Open] return
// [ErrUnavailable] with the cause and the fix.
//
// The package is for Linux, and uses nothing else of Furrow. Its API is stable,
// but fields may be added to its structs: name them in literals.
//
// # Connecting
//
// The two ends need some other channel, usually a TCP connection. Each end
// asks [FindRoute] which port serves that connection's local address (or
// [FindRoutes], to use several), opens the [Device], and makes a [Domain] and a
// [QueuePair] in it. They swap [Address] values over the channel, as from
// [Address.MarshalBinary], and call [QueuePair.Connect]. Neither should start a
// transfer before it has heard that the other has connected.
//
// # Memory
//
// The adapter reaches only memory in a [Region]. [Domain.Alloc] makes a
// long-lived arena outside the Go heap. [Domain.Register] lends it a buffer
// that already exists, which saves a copy and costs a system call. Both count
// against [MemlockLimit].
//
// To offer memory, send the peer a [Remote]. The peer then calls
// [QueuePair.Write] or [QueuePair.Read], and the owner's CPU takes no part. A
// Remote's key opens its whole region to every queue pair of the domain, so
// give each peer a domain of its own.
//
// Losing the other channel does not stop a peer's late write. Reuse offered
// memory only after the peer has said that it is done, or after closing the
// region or the queue pair.
//
// # Failure and closing
//
// A transfer that fails on the wire breaks its queue pair for good: close both
// ends and connect new ones. Regions stay valid.
//
// Change user before exec, not with setuid in the running process: that gives
// each thread its own credentials, and the kernel then refuses some commands
// from all but the thread that opened the device.
//
// Every type is safe for concurrent use. Close may be called more than once and
// in any order: a device or domain lasts until what was made from it is closed.
package verbs
