package upkeep

import (
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// stepTime is how long one step of a command works.
const stepTime = timing.Tick / 2

// step is one call of a command that takes many.
type step struct {
	*pb.StepRequest
	cursor *pb.StepCursor
	reply  *pb.StepReply
}

// run calls advance with the cursor, and returns the changed cursor unless done.
func run(q *pb.StepRequest, advance func(step) (done bool, err error)) (*pb.StepReply, error) {
	s := step{q, new(pb.StepCursor), new(pb.StepReply)}
	if len(q.Cursor) > 0 && proto.Unmarshal(q.Cursor[1:], s.cursor) != nil {
		return nil, syscall.EINVAL
	}
	done, err := advance(s)
	if !done {
		s.reply.Cursor = append([]byte{0}, pb.Marshal(s.cursor)...) // never empty
	}
	return s.reply, err
}
