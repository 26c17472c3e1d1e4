// Command crowd fills a stopped gfmd's Pebble store with files, and times calls on
// them in a running cluster, for scripts/bench/files.py.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"time"
)

// perDirectory is how many files each directory of /files has.
const perDirectory = 1000

// Names have the length and the variety of real ones, and can be worked out from a file's number.
func directoryName(file int) []byte { return fmt.Append(nil, "run-", file/perDirectory) }

func fileName(file int) []byte { return fmt.Appendf(nil, "sample-%08x.dat", uint32(file)*2654435761) }

func main() {
	dir := flag.String("fill", "", "fill the store in this gfmd directory, going on where the last time ended")
	files := flag.Int("files", 0, "how many files there are, or are to be")
	op := flag.String("op", "", "what to time: lookup, open, create, list, or warm")
	first := flag.Int("first", 0, "the file from which to warm")
	clients := flag.Int("clients", 1, "how many call, each once at a time")
	duration := flag.Duration("time", time.Second, "for how long to call")
	flag.Parse()
	var err error
	if *dir != "" {
		err = fill(context.Background(), *dir, *files)
	} else {
		err = measure(context.Background(), *op, *files, *first, *clients, *duration)
	}
	if err != nil {
		log.Fatal(err)
	}
}
