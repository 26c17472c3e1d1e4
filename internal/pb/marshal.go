package pb

import "google.golang.org/protobuf/proto"

// Marshal serialises a message of this package. That fails only for a string
// field that is not UTF-8, and those are checked where they enter the program.
func Marshal(m proto.Message) []byte {
	b, err := proto.Marshal(m)
	if err != nil {
		panic(err)
	}
	return b
}
