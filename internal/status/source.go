package status

// A Source is a repository that the device polls.
type Source struct {
	URL string `json:"url"`
}

// String is the line that `broadside status` shows.
func (s Source) String() string { return s.URL }
