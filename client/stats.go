package client

import "github.com/furrowfs/furrow/rpc"

// Link is the connection to one file server.
type Link struct {
	// Server is its name, as in [Options.Near].
	Server string
	// Transport is the one in use, and never [TransportAuto].
	Transport Transport
	// Reason says why it is that transport.
	Reason string
}

// Stats says how file data has really moved.
type Stats struct {
	// Links are the connections that are open, by server name.
	Links []Link
	// What went on a socket, and through shared memory.
	SocketBytes, ShmBytes uint64
	// What went by RDMA: through the arena, from memory registered for the call, and from a Buffer.
	StaticBytes, DynamicBytes, BufferBytes uint64
}

// Stats returns the counts since Dial.
func (c *Client) Stats() Stats {
	links := c.engine.Links()
	s := Stats{
		SocketBytes: links.Moved(rpc.BySocket), ShmBytes: links.Moved(rpc.ByShm), StaticBytes: links.Moved(rpc.ByStatic),
		DynamicBytes: links.Moved(rpc.ByDynamic), BufferBytes: links.Moved(rpc.ByRegistered),
	}
	for _, l := range links.Status() {
		s.Links = append(s.Links, Link{Server: l.Server, Transport: Transport(l.Transport), Reason: l.Reason})
	}
	return s
}
