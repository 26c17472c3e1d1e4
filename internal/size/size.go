// Package size reads and prints byte counts.
package size

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Bytes is a number of bytes. It can be a command-line flag.
type Bytes int64

// Powers of two.
const (
	KiB = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

const prefixes = "KMGTPE"

// syntax bounds the digits, as big.Rat gives up on a million of them.
var syntax = regexp.MustCompile(`^(\d{1,40}(?:\.\d{1,40})?) ?(?:([KMGTPE])I?)?B?$`)

// Parse reads forms such as 4096, 4k, 1MiB and 1.5G. Units are powers of two.
func Parse(text string) (Bytes, error) {
	m := syntax.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if m == nil {
		return 0, fmt.Errorf("%q is not a size: write it as 4096, 4k, 1MiB or 1G", text)
	}
	n, _ := new(big.Rat).SetString(m[1])
	if m[2] != "" {
		n.Mul(n, big.NewRat(1<<(10*(strings.Index(prefixes, m[2])+1)), 1))
	} else if !n.IsInt() {
		return 0, fmt.Errorf("%q is not a whole number of bytes", text)
	}
	whole := new(big.Int).Quo(n.Num(), n.Denom())
	if !whole.IsInt64() {
		return 0, fmt.Errorf("%q is too large: the limit is 8 EiB", text)
	}
	return Bytes(whole.Int64()), nil
}

// String rounds to one decimal, for people.
func (b Bytes) String() string {
	value, unit := float64(b), "B"
	for _, prefix := range prefixes {
		if value < 1023.95 {
			break
		}
		value, unit = value/1024, string(prefix)+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + " " + unit
}

// Set implements pflag.Value.
func (b *Bytes) Set(text string) (err error) {
	*b, err = Parse(text)
	return err
}

// Type implements pflag.Value.
func (*Bytes) Type() string { return "SIZE" }
