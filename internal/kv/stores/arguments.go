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
		if !storeURL.MatchString(argument) {
			continue
		}
		os.Args[i] = strings.Clone(argument)
		// On Linux the runtime's arguments are the kernel's own, and not copies.
		shown := unsafe.Slice(unsafe.StringData(argument), len(argument))
		for _, secret := range secrets {
			for _, at := range secret.FindAllStringSubmatchIndex(os.Args[i], -1) {
				copy(shown[at[2]:at[3]], strings.Repeat("x", at[3]-at[2]))
			}
		}
	}
}
