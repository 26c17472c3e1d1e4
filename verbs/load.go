package verbs

// Load loads libibverbs, or says why it cannot. Other calls do that by
// themselves; this one tells a missing library from a missing device.
func Load() error { return loadLibrary() }
