package tools

import "testing"

func TestFio(t *testing.T) {
	const fio = `fio --size=6m --randseed=1 --verify=crc32c --verify_fatal=1 --verify_state_save=0 `
	onTwoMounts(t, []string{"fio"}, func(t *testing.T, a, b string) {
		for _, job := range []string{
			`--name=stream --rw=write --bs=1m`,
			`--name=random --rw=randwrite --bs=12k --numjobs=2 --fsync=200`,
			`--name=odd --rw=randwrite --bs=47001`,
			`--name=async --rw=randwrite --bs=64k --ioengine=libaio --iodepth=16 --direct=1`,
		} {
			run(t, a, fio+job)
			run(t, b, fio+job+` --verify_only`)
		}
		// The verification above means something only if it can fail.
		run(t, a, `printf damage | dd of=stream.0.0 bs=1 seek=5000000 conv=notrunc`)
		if _, err := try(b, fio+`--name=stream --rw=write --bs=1m --verify_only`); err == nil {
			t.Fatal("fio missed a change from the other mount")
		}
	})
}
