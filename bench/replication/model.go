package replication

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// The paper's parameters. Times are in seconds.
const (
	packetPayload = 1500
	packetHeaders = 112
	bitsPerByte   = 10
	processing    = 5e-6 // for each packet
	propagation   = 1e-3
	thinking      = 0.1
	routers       = 2
)

// MaxPopulation is how far the closed network is solved.
const MaxPopulation = 100

// Link is a wide-area line.
type Link struct {
	Name          string
	BitsPerSecond float64
}

var rateSyntax = regexp.MustCompile(`^(\d+(?:\.\d+)?)([kmg]?)(?:bit|bps)$`)

// ParseLink reads T1, T3, or a rate such as 100Mbit, in powers of ten.
func ParseLink(text string) (Link, error) {
	name := strings.ToLower(text)
	rate := map[string]float64{"t1": 1.544e6, "t3": 44.736e6}[name]
	if m := rateSyntax.FindStringSubmatch(name); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // too large a number is refused below
		rate = n * map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[m[2]]
	}
	if rate < 1 || math.IsInf(rate, 0) {
		return Link{}, fmt.Errorf("%q is not a link: write T1, T3, or a rate such as 512kbit, 100Mbit or 10Gbit", text)
	}
	return Link{text, rate}, nil
}

// Router is a queue that takes this many seconds to serve one write.
type Router float64

// Router returns one that passes writes of that many bytes: the paper's equation 4.
func (l Link) Router(bytes float64) Router {
	packets := math.Ceil(bytes / packetPayload)
	return Router((bytes+packets*packetHeaders)*bitsPerByte/l.BitsPerSecond + packets*processing + propagation)
}

// Closed returns the seconds that a write takes through two such routers, where a
// population of writers each think for 0.1 s between writes. It is exact mean value
// analysis; the routers are alike, so one queue length stands for both.
func (r Router) Closed(population int) float64 {
	var queue, residence float64
	for n := 1; n <= population; n++ {
		residence = float64(r) * (1 + queue)
		queue = residence * float64(n) / (thinking + routers*residence)
	}
	return routers * residence
}

// Saturation returns the writes a second beyond which the queue grows for ever.
func (r Router) Saturation() float64 { return 1 / float64(r) }

// Open returns the seconds that a write spends in the router as an M/M/1 queue,
// at a rate of writes a second. It is infinite from saturation on.
func (r Router) Open(rate float64) float64 {
	if rate >= r.Saturation() {
		return math.Inf(1)
	}
	return 1 / (r.Saturation() - rate)
}
