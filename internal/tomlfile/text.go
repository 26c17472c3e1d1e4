package tomlfile

import (
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxSize = 1 << 20

// readText returns UTF-8 with LF line ends. What cannot be decoded becomes U+FFFD.
func readText(r io.Reader) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, maxSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxSize {
		return nil, errors.New("the file is larger than 1 MiB, so it is not one of settings")
	}
	// TOML starts with an ASCII character, whose zero byte gives unmarked UTF-16 away.
	encoding := unicode.UTF8
	switch {
	case len(raw) < 2:
	case raw[0] == 0:
		encoding = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case raw[1] == 0:
		encoding = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(encoding.NewDecoder()), raw)
	if err == nil && bytes.IndexByte(text, 0) >= 0 {
		err = errors.New("the file is not text in UTF-8 or UTF-16; save it as UTF-8")
	}
	return bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n")), err
}
