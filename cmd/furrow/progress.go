package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// progressEvery is how often a long command says how far it is.
const progressEvery = 2 * time.Second

func quietFlag(cmd *cobra.Command, set *bool) *cobra.Command {
	cmd.Flags().BoolVarP(set, "quiet", "q", false, "show no progress")
	return cmd
}

// tell shows on standard error what say returns, until the result is called: on
// a terminal in one line that changes, elsewhere in a line now and then.
func tell(quiet bool, say func() string) (stop func()) {
	if quiet {
		return func() {}
	}
	const eraseLine = "\r\x1b[K"
	format, every, erase := "%s\n", progressEvery, ""
	if term.IsTerminal(int(os.Stderr.Fd())) {
		format, every, erase = eraseLine+"%s", progressEvery/8, eraseLine
	}
	var telling sync.WaitGroup
	ticker, stopped := time.NewTicker(every), make(chan struct{})
	telling.Go(func() {
		defer fmt.Fprint(os.Stderr, erase)
		for {
			select {
			case <-ticker.C:
				fmt.Fprintf(os.Stderr, format, say())
			case <-stopped:
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		ticker.Stop()
		close(stopped)
		telling.Wait()
	})
}
