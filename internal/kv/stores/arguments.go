package stores

import (
	"os"
	"regexp"
	"strings"
	"unsafe"
)

var (
	storeURL = regexp.MustCompile(`(postgres|postgresql|etcd)://`)
	secrets  = []*regexp.Regexp{regexp.MustCompile(`(?s)://[^:@]*:(.*)@`), regexp.MustCompile(`[?&](?:ssl)?password=([^&]*)`)}
)

// HidePasswords overwrites the passwords of stores in the command line that other
// processes see. os.Args keeps them. Call it first of all, and once: until then
// they show, so it is no substitute for a file or the environment.
func HidePasswords() {
	for i, argument := range os.Args {
		if masked := Masked(argument); masked != argument {
			os.Args[i] = strings.Clone(argument)
			// On Linux the runtime's arguments are the kernel's own, and not copies.
			copy(unsafe.Slice(unsafe.StringData(argument), len(argument)), masked)
		}
	}
}

// Masked returns text with an x for each byte that may be of a store's password.
func Masked(text string) string {
	if !storeURL.MatchString(text) {
		return text
	}
	shown := []byte(text)
	for _, secret := range secrets {
		for _, at := range secret.FindAllStringSubmatchIndex(text, -1) {
			copy(shown[at[2]:at[3]], strings.Repeat("x", at[3]-at[2]))
		}
	}
	return string(shown)
}
