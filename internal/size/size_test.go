package size

import (
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]Bytes{
		"0": 0, "4096": 4096, "010": 10, "4k": 4096, "4 KB": 4096, "1MiB": MiB, " 1g\n": GiB, "1.5G": 3 * GiB / 2,
		"2T": 2 * TiB, "12B": 12, "0.1k": 102, "7E": 7 << 60, "9223372036854775807": math.MaxInt64,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestRefusalQuotesTheText(t *testing.T) {
	for _, text := range []string{"", "k", "-1", "1.5", "1,5G", "1e3", "0x10", "1iB", "1kk", "8E", "9223372036854775808", "0." + strings.Repeat("1", 41) + "k"} {
		var b Bytes
		if err := b.Set(text); err == nil || !strings.Contains(err.Error(), strconv.Quote(text)) {
			t.Errorf("Set(%q) gave %d, %v", text, b, err)
		}
	}
}

func TestString(t *testing.T) {
	for b, want := range map[Bytes]string{0: "0 B", 1023: "1023 B", KiB: "1 KiB", 1536: "1.5 KiB", MiB - 1: "1 MiB", math.MaxInt64: "8 EiB"} {
		if b.String() != want {
			t.Errorf("%d prints as %q, want %q", b, b.String(), want)
		}
	}
}

func TestWhatIsPrintedReadsBack(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		b := Bytes(r.Int64N(1 << r.IntN(63)))
		if got, err := Parse(b.String()); err != nil || max(got-b, b-got) > b/19 {
			t.Fatalf("%d prints as %v, which reads as %d, %v", b, b, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range []string{"0", "4096", "4k", "1MiB", " 1.5 GB\n", "0.1k", "7.99E", "9223372036854775807"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		b, err := Parse(text)
		if err != nil {
			if !strings.Contains(err.Error(), strconv.Quote(text)) {
				t.Fatalf("the refusal does not quote the text: %v", err)
			}
			return
		}
		upper := strings.ToUpper(strings.TrimSpace(text))
		want, err := strconv.ParseFloat(strings.TrimRight(upper, " IB"+prefixes), 64)
		if at := strings.IndexAny(upper, prefixes); at >= 0 {
			want *= math.Pow(1024, float64(1+strings.IndexByte(prefixes, upper[at])))
		}
		if err != nil || b < 0 || math.Abs(float64(b)-want) > 1+want*1e-15 {
			t.Fatalf("%q reads as %d, want about %v (%v)", text, b, want, err)
		}
		if again, err := Parse(strconv.FormatInt(int64(b), 10)); again != b || err != nil {
			t.Fatalf("%d reads as %d, %v", b, again, err)
		}
	})
}
