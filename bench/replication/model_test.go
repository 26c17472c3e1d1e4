package replication

import (
	"math"
	"testing"
)

func TestModelsMatchWorkedExamples(t *testing.T) {
	t1, t3 := Link{BitsPerSecond: 1.544e6}, Link{BitsPerSecond: 44.736e6}
	for name, c := range map[string]struct{ got, want float64 }{
		// Six packets: (8192 + 6×112) / 154400 + 6×5 µs + 1 ms.
		"8 KiB over T1": {float64(t1.Router(8192)), 0.05843933},
		// One packet: 1612 / 4473600 + 5 µs + 1 ms.
		"a full packet over T3": {float64(t3.Router(1500)), 0.00136534},
		"one writer":            {Router(0.05).Closed(1), 0.1},
		// One writer makes 5 writes a second, so each queue holds 1/4: 2 × 0.05 × 5/4.
		"two writers": {Router(0.05).Closed(2), 0.125},
		// Two make 2/0.225, so each queue holds 5/9: 2 × 0.05 × 14/9.
		"three writers":        {Router(0.05).Closed(3), 0.15555556},
		"an idle router":       {Router(0.05).Open(0), 0.05},
		"a router at 3/4 load": {Router(0.05).Open(15), 0.2},
		"saturation":           {Router(0.05).Saturation(), 20},
	} {
		if math.Abs(c.got-c.want) > 1e-8 {
			t.Errorf("%s: got %.8f, want %.8f", name, c.got, c.want)
		}
	}
	if got := Router(0.05).Open(21); !math.IsInf(got, 1) {
		t.Errorf("a saturated router answers in %v s", got)
	}
}

func TestParseLink(t *testing.T) {
	for text, want := range map[string]float64{
		"T1": 1.544e6, "t3": 44.736e6, "100Mbit": 1e8, "2.5gbps": 2.5e9, "9600bit": 9600,
		"": 0, "T2": 0, "100": 0, "100MB": 0, "0Mbit": 0, "-1Mbit": 0,
	} {
		if link, err := ParseLink(text); link.BitsPerSecond != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %v, %v; want %v", text, link.BitsPerSecond, err, want)
		}
	}
}
