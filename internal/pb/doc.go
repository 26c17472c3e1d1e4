// Package pb holds the messages of the wire protocol and the records of the
// metadata store. `make generate` rebuilds it from the .proto files here.
//
// Field numbers are part of the formats: add fields, never reuse a number.
package pb
