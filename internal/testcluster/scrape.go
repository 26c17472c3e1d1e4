package testcluster

import (
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var (
	endpointURL = regexp.MustCompile(`(http://127\.0\.0\.1:\d+)/metrics`)
	selector    = regexp.MustCompile(`\b(furrow_\w+)(\{[^}]*\})?`)
	labelName   = regexp.MustCompile(`(\w+)[!=]`)
	labelUse    = regexp.MustCompile(`\b(?:by|on) \(([^)]*)\)|\{\{(?: \$labels\.)?(\w+) ?\}\}`)
)

// Get asks a daemon with --metrics for a path.
func (p *Process) Get(path string) (status int, body string) {
	p.t.Helper()
	var urls [][]string
	Eventually(p.t, "the endpoint is named", func() bool {
		urls = endpointURL.FindAllStringSubmatch(p.Output(), -1)
		return urls != nil
	})
	reply := Must(http.Get(urls[len(urls)-1][1] + path))(p.t)
	defer reply.Body.Close()
	return reply.StatusCode, string(Must(io.ReadAll(reply.Body))(p.t))
}

// Samples maps a name with its labels, as they are served, to the value.
type Samples map[string]float64

// Scrape returns a daemon's metrics.
func (p *Process) Scrape() Samples {
	p.t.Helper()
	status, body := p.Get("/metrics")
	if status != http.StatusOK {
		p.t.Fatalf("/metrics: status %d: %s", status, body)
	}
	all := Samples{}
	for line := range strings.Lines(body) {
		if i := strings.LastIndexByte(line, ' '); line[0] != '#' {
			all[line[:i]] = Must(strconv.ParseFloat(strings.TrimSpace(line[i:]), 64))(p.t)
		}
	}
	return all
}

// Metric returns the sum of a name, after furrow_, which the daemon must serve.
func (p *Process) Metric(name string) float64 {
	p.t.Helper()
	sum, found := p.Scrape().Sum(name)
	if !found {
		p.t.Fatalf("no metric %s", name)
	}
	return sum
}

// Sum adds up the samples of a name, after furrow_, whose labels contain all the parts.
func (s Samples) Sum(name string, parts ...string) (sum float64, found bool) {
	for key, value := range s {
		own, labels, _ := strings.Cut(key, "{")
		if own == "furrow_"+name && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(labels, part) }) {
			sum, found = sum+value, true
		}
	}
	return sum, found
}

// CheckQueries fails if the dashboard or the alert rules name a metric that is not
// among the samples, or a label that it lacks. rdma chooses between the queries
// that need a device and the rest. Call it from a package under test/.
func (s Samples) CheckQueries(t testing.TB, rdma bool) {
	t.Helper()
	for file, separator := range map[string]string{"dashboard.json": `"refId"`, "alerts.yml": "- alert:"} {
		checked := 0
		for _, query := range strings.Split(string(Must(os.ReadFile("../../packaging/"+file))(t)), separator)[1:] {
			if strings.Contains(query, "furrow_rdma_") != rdma {
				continue
			}
			var used []string
			for _, m := range labelUse.FindAllStringSubmatch(query, -1) {
				used = append(used, strings.Split(m[1]+m[2], ", ")...)
			}
			for _, m := range selector.FindAllStringSubmatch(query, -1) {
				var parts []string
				for _, label := range slices.Concat(used, matched(m[2])) {
					if label != "instance" { // which Prometheus adds
						parts = append(parts, label+`="`)
					}
				}
				if _, found := s.Sum(strings.TrimPrefix(m[1], "furrow_"), parts...); !found {
					t.Errorf("%s: no daemon serves %s with the labels %q", file, m[1], parts)
				}
				checked++
			}
		}
		if checked == 0 {
			t.Errorf("%s has no query", file)
		}
	}
}

func matched(matchers string) (labels []string) {
	for _, m := range labelName.FindAllStringSubmatch(matchers, -1) {
		labels = append(labels, m[1])
	}
	return labels
}
