package fuse

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

func FuzzOptions(f *testing.F) {
	f.Add("direct_io,allow_other,ro,suid,noexec,encrypt,defaults")
	f.Add("transport=rdma, registration=static,near=n1,trace=/var/tmp/a=b,congestion=reno")
	f.Add("timeout=60s,attr_cache=0,buffer=256MiB,inline_below=64k,dynamic_from=1M,arena=16M,pin_budget=1G,ports=4,queue_pairs=2")
	forKernel := strings.Fields("ro rw suid nosuid dev nodev exec noexec")
	f.Fuzz(func(t *testing.T, list string) {
		var o, twice Options
		if o.Set(list) != nil {
			return
		}
		given := strings.Split(list, ",")
		for i := range given {
			given[i] = strings.TrimSpace(given[i])
		}
		// Nothing reaches mount(2), and nobody is let in, but by its very name.
		want := slices.DeleteFunc(slices.Clone(given), func(option string) bool { return !slices.Contains(forKernel, option) })
		if !slices.Equal(o.kernel, want) || o.AllowOther != slices.Contains(given, "allow_other") || o.Engine.Encrypt != slices.Contains(given, "encrypt") {
			t.Fatalf("%q gives %+v", list, o)
		}
		if e := o.Engine; min(e.BufferMemory, e.PinBudget, int64(e.Deadline), int64(min(e.InlineBelow, e.DynamicFrom, e.ArenaSize, e.Ports, e.QueuePairs))) < 0 {
			t.Fatalf("%q gives something negative: %+v", list, e)
		}
		err := twice.Set(list + "," + list)
		if twice.kernel = o.kernel; err != nil || !reflect.DeepEqual(o, twice) {
			t.Fatalf("%q gives %+v, but twice over %+v, %v", list, o, twice, err)
		}
	})
}
