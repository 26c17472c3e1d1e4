package prefetch

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/furrowfs/furrow/internal/id"
)

const (
	traceFormat  = 1
	maxTraceLine = 4096
	// maxTraceSize keeps sums of sizes from overflowing.
	maxTraceSize = 1 << 40
)

// TraceHeader is the first line of a trace. Each further line is an Event.
type TraceHeader struct {
	Version int `json:"furrow_trace"`
	// Generated says that no real program made these accesses.
	Generated bool `json:"generated"`
}

// Event is one open for reading.
type Event struct {
	Time     time.Time `json:"time"`
	Node     string    `json:"node"`
	Type     JobType   `json:"job_type"`
	Program  JobType   `json:"program"`
	Sequence Sequence  `json:"sequence,string"`
	File     id.Ino    `json:"file"`
	Size     int64     `json:"size"`
}

// TraceWriter writes a trace.
type TraceWriter struct {
	*bufio.Writer
	lines *json.Encoder
}

// NewTraceWriter begins a trace. Errors show in Flush.
func NewTraceWriter(to io.Writer, generated bool) TraceWriter {
	out := bufio.NewWriter(to)
	w := TraceWriter{out, json.NewEncoder(out)}
	_ = w.lines.Encode(TraceHeader{traceFormat, generated})
	return w
}

// Add appends an event.
func (w TraceWriter) Add(e Event) {
	e.Size = min(e.Size, maxTraceSize)
	_ = w.lines.Encode(e)
}

// ReadTrace reads up to limit events from one trace, or from several that were joined.
func ReadTrace(from io.Reader, limit int) (events []Event, generated bool, err error) {
	lines, number, begun := bufio.NewScanner(from), 0, false
	for lines.Buffer(nil, maxTraceLine); lines.Scan(); {
		var line struct {
			TraceHeader
			Event
		}
		if number++; len(lines.Bytes()) == 0 {
			continue
		}
		switch err := json.Unmarshal(lines.Bytes(), &line); {
		case line.Version != 0 && line.Version != traceFormat:
			return nil, false, fmt.Errorf("the trace has format version %d; this build reads version %d", line.Version, traceFormat)
		case err == nil && line.Version != 0:
			begun, generated = true, generated || line.Generated
		case !begun:
			return nil, false, errors.New("this is no trace; a mount records one with -o trace=FILE")
		case err != nil:
			return nil, false, fmt.Errorf("line %d: %w", number, err)
		case line.File == 0 || line.Size < 0 || line.Size > maxTraceSize || line.Time.UTC().Year() < 1971 || line.Time.UTC().Year() > 2200:
			return nil, false, fmt.Errorf("line %d: its file, size or time is missing or out of range", number)
		case len(events) == limit:
			return nil, false, fmt.Errorf("the trace has more than %d opens", limit)
		default:
			e := line.Event
			e.Time = e.Time.UTC() // some offsets can be read, but not written
			e.Node, e.Type, e.Program = string(TypeOf(e.Node)), TypeOf(string(e.Type)), TypeOf(string(e.Program))
			events = append(events, e)
		}
	}
	if err := lines.Err(); err != nil {
		return nil, false, fmt.Errorf("line %d: %w", number+1, err)
	}
	return events, generated, nil
}
