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
	// The bytes that went on a socket, through shared memory, and by RDMA:
	// through the arena, from memory registered for the call, and from a Buffer.
	Socket, Shm, Static, Dynamic, Registered uint64
}

// Stats returns the counts since Dial.
func (c *Client) Stats() Stats {
	links := c.engine.Links()
	s := Stats{
		Socket: links.Moved(rpc.BySocket), Shm: links.Moved(rpc.ByShm), Static: links.Moved(rpc.ByStatic),
		Dynamic: links.Moved(rpc.ByDynamic), Registered: links.Moved(rpc.ByRegistered),
	}
	for _, l := range links.Status() {
		s.Links = append(s.Links, Link{Server: l.Server, Transport: Transport(l.Transport), Reason: l.Reason})
	}
	return s
}
