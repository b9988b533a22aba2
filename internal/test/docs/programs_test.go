package docs

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
)

// bin is the folder that build fills.
var bin string

func TestMain(m *testing.M) {
	var err error
	if bin, err = os.MkdirTemp("", "manual"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(bin) //nolint:errcheck // no test is left to fail
	m.Run()
}

// environment has the Makefile's settings, so that Go's build cache is reused, and none of the user's proxies.
func environment() []string {
	env := []string{"CGO_ENABLED=0", "GOARM=6", "GOFLAGS=-trimpath -buildvcs=false", "LC_ALL=C"}
	for _, pair := range os.Environ() {
		switch name, _, _ := strings.Cut(pair, "="); name {
		case "PATH", "HOME", "XDG_CACHE_HOME", "GOCACHE", "GOMODCACHE", "GOPATH", "GOROOT", "GOTOOLCHAIN":
			env = append(env, pair)
		}
	}
	return env
}

var build = sync.OnceValue(func() error {
	cmd := exec.Command("go", "build", "-o", bin, "./cmd/...")
	cmd.Dir, cmd.Env = "../../..", append(os.Environ(), environment()...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	return nil
})
