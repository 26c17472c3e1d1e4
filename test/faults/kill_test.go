package faults

import (
	"testing"

	"github.com/furrowfs/furrow/client"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

// With the page cache intact, a restart is only a pause, even for an only copy.
func TestKillNineIsAPause(t *testing.T) {
	for _, transport := range []client.Transport{client.TransportTCP, client.TransportShm} {
		t.Run(string(transport), func(t *testing.T) {
			t.Parallel()
			c := Spawn(t, Flags{Servers: 2, InMemory: true, Meta: []string{"--seal-after", "300ms"}})
			c.Run("policy", "set", "/", "chunk_size=1MiB")
			l, luck := startLedger(t, Dial(t, c.ConfigFile, &client.Options{Transport: transport}), 3, true), dice(1)
			everyone := append([]*Process{c.Meta}, c.Servers...)
			for i := range *faults {
				l.progress(1 + luck.Int64N(20))
				victim := everyone[i%len(everyone)]
				victim.Kill()
				victim.Start()
			}
			l.progress(10)
			l.audit(Dial(t, c.ConfigFile, nil), true)
			c.Run("fsck")
		})
	}
}
