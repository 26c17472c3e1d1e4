package pb

// manyCuts is more truncates than one chunk sees.
const manyCuts = 1 << 40

// Forfeiting returns what a chunk's count of cuts becomes when it loses bytes that were
// never published. Their writer is told, and would take any other cut for a truncate.
func Forfeiting(cuts uint64) uint64 { return (cuts/manyCuts + 1) * manyCuts }

// Forfeited reports whether that has happened between two counts for one place in a file.
func Forfeited(before, now uint64) bool { return now >= Forfeiting(before) }
