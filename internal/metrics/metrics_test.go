package metrics

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestLabelsStayTextOnLoopback(t *testing.T) {
	e, err := Listen(":0")
	if err != nil {
		t.Fatal(err)
	}
	defer e.Close()
	e.Add(func(_ context.Context, m Sink) error {
		m.With("path", "/plain é").Gauge("age", "Help.", 1)
		m.With("path", "/a\xff\"}\nb").Gauge("age", "Help.", 2)
		return nil
	})
	reply, err := http.Get(e.URL())
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body)
	for _, want := range []string{`furrow_age{path="/plain é"} 1`, `furrow_age{path="\"/a\\xff\\\"}\\nb\""} 2`, "go_goroutines"} {
		if !strings.Contains(string(text), "\n"+want) || !strings.HasPrefix(e.URL(), "http://127.0.0.1:") {
			t.Errorf("%s lacks %s", e.URL(), want)
		}
	}
}

func TestSilentConnectionsMakeWayForNewOnesButAScrapeDoesNot(t *testing.T) {
	e, err := Listen(":0")
	if err != nil {
		t.Fatal(err)
	}
	defer e.Close()
	asked, answer, scraped := make(chan struct{}), make(chan struct{}), make(chan error)
	e.Add(func(context.Context, Sink) error {
		close(asked)
		<-answer
		return nil
	})
	get := func(path string) error {
		reply, err := http.Get("http://" + e.listener.Addr().String() + path)
		if err != nil {
			return err
		}
		return reply.Body.Close()
	}
	go func() { scraped <- get("/metrics") }()
	<-asked
	var silent []net.Conn
	for range 2 * maxConnections {
		conn, err := net.Dial("tcp", e.listener.Addr().String())
		if err != nil {
			t.Error(err)
			break
		}
		defer conn.Close()
		silent = append(silent, conn)
	}
	if err := get("/healthz"); err != nil {
		t.Error(err)
	}
	// They were closed before the health check was accepted, and not by the time limit.
	for i, conn := range silent[:len(silent)/2] {
		_ = conn.SetReadDeadline(time.Now().Add(patience / 2))
		if _, err := conn.Read(make([]byte, 1)); err != io.EOF { //nolint:errorlint // never wrapped
			t.Errorf("connection %d: %v", i, err)
			break
		}
	}
	close(answer)
	if err := <-scraped; err != nil {
		t.Errorf("the scrape that was under way: %v", err)
	}
}
