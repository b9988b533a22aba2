package tool

// Peers returns the other programs.
func Peers() []Tool { return nil }
