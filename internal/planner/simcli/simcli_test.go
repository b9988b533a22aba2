package simcli

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"broadside/internal/test/rig/need"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"broadside-sim": func() { os.Exit(Main(os.Args[1:], os.Stdout, os.Stderr)) }})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata", RequireExplicitExec: true, Cmds: map[string]func(*testscript.TestScript, bool, []string){
		// Usage: refuses STATUS ARGUMENTS…
		"refuses": func(ts *testscript.TestScript, _ bool, args []string) {
			err := ts.Exec("broadside-sim", args[1:]...)
			if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
				ts.Fatalf("got %v, want exit status %s", exit, args[0])
			}
		},
	}})
}

// dragSlider is a script that runs after the page's own script. It writes its observations to the
// page's title.
const dragSlider = `<script>
const shown = () => [...document.querySelectorAll("[data-at]")].filter((dot) => dot.getBoundingClientRect().width > 0).length;
const all = shown(), slider = document.getElementById("clock");
slider.value = slider.max / 2;
slider.dispatchEvent(new Event("input"));
document.title = "fewer: " + (shown() > 0 && shown() < all) + ", fetched: " + performance.getEntriesByType("resource").length +
	", lines: " + [...document.querySelectorAll("polyline")].filter((line) => line.getTotalLength() > 200).length;
</script>`

func TestReportWorksInABrowser(t *testing.T) {
	t.Parallel()
	var page, progress strings.Builder
	if status := Main(strings.Fields("run --vehicles 100 --runs 3 --infostations 1 --report -"), &page, &progress); status != 0 {
		t.Fatal(progress.String())
	}
	path := filepath.Join(t.TempDir(), "report.html")
	if err := os.WriteFile(path, []byte(page.String()+dragSlider), 0o644); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	out, err := need.Chromium(ctx, t, "--dump-dom", "file://"+path).Output()
	if dom := string(out); err != nil || !strings.Contains(dom, "<title>fewer: true, fetched: 0, lines: 4</title>") || strings.Contains(dom, "NaN") {
		t.Errorf("%v\n%.600s", err, dom)
	}
}
