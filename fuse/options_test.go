package fuse

import (
	"strings"
	"testing"
)

func TestNoValuePassesForTheDefault(t *testing.T) {
	for _, option := range strings.Fields("timeout=0 buffer=0 arena=0 pin_budget=0 ports=0 queue_pairs=0 attr_cache=-5s") {
		if err := new(Options).Set(option); err == nil || !strings.Contains(err.Error(), option) {
			t.Errorf("%s: %v", option, err)
		}
	}
	var o Options
	if err := o.Set("attr_cache=0,inline_below=0"); err != nil || o.Engine.AttrLife >= 0 || o.Engine.InlineBelow != 1 {
		t.Errorf("%+v: %v", o.Engine, err)
	}
}
