package ready

// Closed reports whether a wait for done would end at once.
func Closed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
