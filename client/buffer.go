package client

import "github.com/furrowfs/furrow/rpc"

// Buffer is memory that stays registered for RDMA, so that reads into it and
// writes from it need neither a copy nor a registration. Each server that it is
// used with can reach all of it. With other transports it is plain memory.
type Buffer struct{ buffer *rpc.Buffer }

// NewBuffer returns a buffer of zeros, outside the Go heap.
func (c *Client) NewBuffer(size int) (*Buffer, error) {
	b, err := c.engine.Links().NewBuffer(size)
	if err != nil {
		return nil, err
	}
	return &Buffer{b}, nil
}

// Bytes returns the memory. Any part of it may be passed to a read or a write.
func (b *Buffer) Bytes() []byte { return b.buffer.Bytes() }

// Close frees the memory, which must not be used again. A second call does nothing.
func (b *Buffer) Close() error { return b.buffer.Close() }
