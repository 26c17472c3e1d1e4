package rpc

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/parity"
	"github.com/furrowfs/furrow/internal/pb"
)

// Both ends of every other test change together, so these stand in for a released peer.

type declarations interface {
	Messages() protoreflect.MessageDescriptors
	Enums() protoreflect.EnumDescriptors
}

func schemaOf(d declarations) (lines []string) {
	for i := range d.Enums().Len() {
		enum := d.Enums().Get(i)
		for j := range enum.Values().Len() {
			lines = append(lines, fmt.Sprint(enum.FullName(), " ", enum.Values().Get(j).Number(), " ", enum.Values().Get(j).Name()))
		}
	}
	for i := range d.Messages().Len() {
		m := d.Messages().Get(i)
		for j := range m.Fields().Len() {
			f := m.Fields().Get(j)
			kind := f.Kind().String()
			if f.Message() != nil {
				kind = string(f.Message().Name())
			} else if f.Enum() != nil {
				kind = string(f.Enum().Name())
			}
			if f.IsList() {
				kind = "[]" + kind
			} else if f.HasPresence() && f.Message() == nil {
				kind = "*" + kind
			}
			lines = append(lines, fmt.Sprint(m.FullName(), " ", f.Number(), " ", f.Name(), " ", kind))
		}
		lines = append(lines, schemaOf(m)...)
	}
	return lines
}

func TestMethodsAndMessagesOnlyGrow(t *testing.T) {
	var now []string
	for _, m := range regexp.MustCompile(`method\[pb\.(\w+), pb\.(\w+)\]\((\d+), "(\w+)"`).FindAllStringSubmatch(string(must(os.ReadFile("methods.go"))(t)), -1) {
		now = append(now, fmt.Sprint("method ", m[3], " ", m[4], " ", m[1], " ", m[2]))
	}
	protoregistry.GlobalFiles.RangeFiles(func(f protoreflect.FileDescriptor) bool {
		if strings.HasPrefix(f.Path(), "internal/pb/") {
			now = append(now, schemaOf(f)...)
		}
		return true
	})
	listed := strings.Split(strings.TrimSpace(string(must(os.ReadFile("testdata/v1.txt"))(t))), "\n")
	for _, line := range listed {
		if !slices.Contains(now, line) {
			t.Errorf("released peers and stores rely on: %s", line)
		}
	}
	for _, line := range now {
		if !slices.Contains(listed, line) {
			t.Errorf("add to testdata/v1.txt: %s", line)
		}
	}
}

func TestTheBytesOfVersion1(t *testing.T) {
	keys := auth.Keys{{Id: 1, Secret: []byte("secret")}}
	frame := header{id: 0x01020304, code: Read.code, flags: flagWindow | flagFill | flagGrant, slot: 258, payload: 4096, window: window{addr: 1 << 40, key: 9, rail: 2}}
	client, server := proofs([]byte("secret"), []byte("session"), &pb.Hello{Client: 7, Server: 3, MinVersion: 1, MaxVersion: 2, Nonce: []byte("hello")}, &pb.Challenge{Version: 1, Nonce: []byte("challenge")})
	old, changed := make([]byte, 300), make([]byte, 300)
	old[200], changed[200], changed[201], changed[299] = 1, 3, 4, 5
	for what, c := range map[string]struct {
		got  []byte
		want string
	}{
		"the kinds of frame":   {[]byte{byte(codeReply), byte(codeError), byte(codeBusy), byte(codeBind), byte(codeHello), byte(codeProof)}, "000102030405"},
		"a frame":              {must(appendFrame(nil, frame, &pb.Grant{Serial: 5}))(t), "04030201100702010200000000100000000000000001000009000000020000001005"},
		"the client's proof":   {client, "29da0dbe6e5f378dc8a33562ec107cae73ae59ee61b6660a105e9ef6dd5956b7"},
		"the server's proof":   {server, "36c14ee8eaa2c4fbca6f1f49bc0c907a7bd14087ac9fdeff2d8fea3e77fbaddc"},
		"a grant":              {keys.Sign(&pb.Grant{Serial: 5}), "100568016d8246453350c134c8943fcf4e9b842e"},
		"a ticket for reading": {keys.Ticket(auth.Open{Credential: 1, Client: 2, Ino: 3, Read: true}), "120e9598e598e2187c29aa04ea41e909"},
		"a delta":              {parity.Encode(nil, old, changed, 100, false), "00c801020204610105"},
	} {
		if got := fmt.Sprintf("%x", c.got); got != c.want {
			t.Errorf("%s is %s, want %s", what, got, c.want)
		}
	}
}
