//go:build !cgo

package verbs

var errLeftOut = unavailable("it was left out of this build; rebuild with CGO_ENABLED=1 and a C compiler")

func loadLibrary() error { return errLeftOut }

func openAdapter(string) (adapter, error) { return nil, errLeftOut }
