package bulk

import "testing"

func TestKeyCollisionDoesNotMakeAPeerSated(t *testing.T) {
	for name, c := range map[string]struct {
		count int
		sizes [2]uint64
	}{
		"maps after small files":   {8, [2]uint64{200, 1 << 30}},
		"a map after a large file": {1, [2]uint64{oversupplyMargin, 1 << 30}},
	} {
		s := NewSender(nil, 0)
		for round, size := range c.sizes {
			for i := range c.count {
				s.noteBlob(Key{0, byte(i), byte(round)}, size)
				s.sent += size
			}
		}
		if s.Sated() {
			t.Errorf("%s: sated by one copy of each", name)
		}
		for range 100 {
			s.noteBlob(Key{0, 0, 1}, c.sizes[1])
			s.sent += c.sizes[1]
		}
		if !s.Sated() {
			t.Errorf("%s: not sated by a hundred copies of one", name)
		}
	}
}
