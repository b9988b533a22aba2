package usb

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Mounting is tested with the installed package, in deploy/dist.

func disk(t *testing.T, files ...string) string {
	t.Helper()
	top := t.TempDir()
	for _, name := range files {
		path := filepath.Join(top, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, nil, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return top
}

func TestRepositories(t *testing.T) {
	top := disk(t, "broadside.txt", "my maps/broadside.txt", "too/deep/broadside.txt", "odd/broadside.txt/file", "photos/a.jpg")
	elsewhere := disk(t, "broadside.txt")
	for link, target := range map[string]string{"link": elsewhere, "photos/broadside.txt": elsewhere + "/broadside.txt"} {
		if err := os.Symlink(target, filepath.Join(top, link)); err != nil {
			t.Fatal(err)
		}
	}
	got, err := Repositories(top)
	if want := []string{top, top + "/my maps"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	if got, err := Repositories(disk(t)); err != nil || len(got) > 0 {
		t.Errorf("an empty disk gave %q, %v", got, err)
	}
}

func TestTooManyRepositories(t *testing.T) {
	var files []string
	for i := range maxRepositories + 1 {
		files = append(files, fmt.Sprint(i, "/broadside.txt"))
	}
	if _, err := Repositories(disk(t, files...)); err == nil || !strings.Contains(err.Error(), "may have 16") {
		t.Errorf("got %v", err)
	}
}

// A desktop names the mount folder after the stick's label, which may contain any character.
func FuzzParseMounts(f *testing.F) {
	f.Add("/media/pi/MY MAPS")
	f.Add("/media/pi/a\\040b\n1 1 8:2 / / rw - ext4\t")
	escape := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`)
	f.Fuzz(func(t *testing.T, dir string) {
		got := parseMounts("90 29 8:1 / " + escape.Replace(dir) + " rw,nosuid shared:50 - vfat /dev/sda1 rw\n")
		if want := []mount{{"8:1", dir}}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
