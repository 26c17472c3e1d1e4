package fleet

import (
	"context"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// A server's record says whether it may have copies that are set aside, so that this is
// known while it is down. Only its own heartbeat says that it has none.

// Doubt notes that the store is older than some server's chunks. Any other that has not
// registered with it may then have newer ones too.
func (f *Fleet) Doubt(ctx context.Context) error {
	for _, s := range f.All() {
		// One that registers meanwhile is put right by its next heartbeat.
		if !s.Aside && s.Report == nil {
			if err := f.noteAside(ctx, s.ID(), true); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *Fleet) noteAside(ctx context.Context, server id.Server, aside bool) error {
	return f.Edit(ctx, server, func(r *pb.ServerRecord) { r.Aside = aside })
}
