package testcluster

import (
	"bufio"
	"net/http"
	"regexp"
	"strconv"
	"strings"
)

var metricsURL = regexp.MustCompile(`http://127\.0\.0\.1:\d+/metrics`)

// Metric returns the first measure of a name that a daemon with --metrics serves.
func (p *Process) Metric(name string) float64 {
	p.t.Helper()
	urls := metricsURL.FindAllString(p.Output(), -1)
	reply := Must(http.Get(urls[len(urls)-1]))(p.t)
	defer reply.Body.Close()
	for lines := bufio.NewScanner(reply.Body); lines.Scan(); {
		if fields := strings.Fields(lines.Text()); strings.HasPrefix(fields[0], "furrow_"+name+"{") {
			return Must(strconv.ParseFloat(fields[len(fields)-1], 64))(p.t)
		}
	}
	p.t.Fatalf("no metric %s", name)
	return 0
}
