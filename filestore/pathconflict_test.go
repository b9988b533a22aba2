package filestore

import (
	"fmt"
	"testing"
)

// A name changes from a file to a folder, or back. The device may receive the old version,
// its withdrawal and the new version in any order, and in any batches. In each order
// below, o, w and n stand for those three, and a space is a commit.
func TestFileAndFolderConflict(t *testing.T) {
	for _, names := range [][2]string{{"a", "a/b/c"}, {"a/b/c", "a"}} {
		// The withdrawal sorts before the new version in a commit, or after it.
		for _, numbers := range [][2]uint32{{2, 3}, {3, 2}} {
			old, fresh := file(names[0], 1, "old"), file(names[1], numbers[1], "new")
			versions := map[rune]version{'o': old, 'w': withdrawal(names[0], numbers[0]), 'n': fresh}
			for _, order := range []string{"o n", "n o", "on", "o w n", "o n w", "o wn", "own", "w n o"} {
				t.Run(fmt.Sprint(names[0], numbers, order), func(t *testing.T) {
					d := newDevice(t)
					heard := map[rune]bool{}
					for _, event := range order + " " {
						switch {
						case event == ' ':
							d.commit()
						case event == 'o' && heard['n']:
							d.wantRefused(old, ErrOlder)
						default:
							d.receive(versions[event])
						}
						heard[event] = true
					}
					for _, d := range []*device{d, d.crash()} {
						d.wantFiles(fresh)
						d.wantRefused(old, ErrOlder)
						if heard['w'] {
							d.wantRefused(versions['w'], ErrHeld)
						}
					}
				})
			}
		}
	}
}
