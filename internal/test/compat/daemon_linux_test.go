package compat

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"broadside/internal/test/must"
)

// A daemon is a running `broadside run`. The tests talk to its socket by plain HTTP, as curl would.
type daemon struct {
	workspace
	cmd    *exec.Cmd
	client *http.Client
}

// start runs the daemon of a device that configure has set up, until the test ends. launch
// starts the process.
func (w workspace) start(device string, launch func(*exec.Cmd) (wait func() error, _ error)) daemon {
	w.t.Helper()
	d := daemon{workspace: w, cmd: w.command(context.Background(), "broadside run --config "+device+".toml")}
	log := must.Get(os.Create(w.path(device + ".log")))
	defer log.Close()
	d.cmd.Stderr = log
	wait, err := launch(d.cmd)
	must.NoError(w.t, err)
	w.t.Cleanup(func() {
		_ = d.cmd.Process.Signal(syscall.SIGTERM) // if it has ended, wait says why
		if err := wait(); err != nil || w.t.Failed() {
			w.t.Errorf("%s ended with %v:\n%s", device, err, w.read(device+".log"))
		}
	})
	dial := func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", w.path(device+".sock"))
	}
	d.client = &http.Client{Timeout: timeout, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	eventually(w.t, "the status socket", func() bool {
		conn, err := dial(w.t.Context(), "", "")
		if err == nil {
			err = conn.Close()
		}
		return err == nil
	})
	return d
}

func directly(cmd *exec.Cmd) (func() error, error) { return cmd.Wait, cmd.Start() }

// send sends a request such as "GET /v1/status".
func (d daemon) send(request, body string) *http.Response {
	d.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	response, err := d.client.Do(must.Get(http.NewRequest(method, "http://localhost"+path, strings.NewReader(body))))
	must.NoError(d.t, err)
	return response
}

// ask sends a request and returns the body of the answer, which must have the given status.
func (d daemon) ask(request, body string, status int) []byte {
	d.t.Helper()
	response := d.send(request, body)
	defer response.Body.Close()
	answer := must.Get(io.ReadAll(response.Body))
	if response.StatusCode != status {
		d.t.Fatalf("%s: %s, want %d\n%s", request, response.Status, status, answer)
	}
	return answer
}

// await repeats a request until the answer contains the text, and returns that answer.
func (d daemon) await(request, text string) (answer []byte) {
	d.t.Helper()
	eventually(d.t, text+" in "+request, func() bool {
		answer = d.ask(request, "", http.StatusOK)
		return bytes.Contains(answer, []byte(text))
	})
	return answer
}

func (d daemon) reload(device string, config []byte) {
	d.write(device+".toml", config)
	must.NoError(d.t, d.cmd.Process.Signal(syscall.SIGHUP))
}

// enableModes turns every mode on. The modes get no network, apart from the proxy's port on loopback.
func (w workspace) enableModes(device string) {
	free := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	must.NoError(w.t, free.Close())
	w.run("broadside cal issue --dir " + caDir + " --role both --out van.key van")
	w.write(device+".toml", append(w.read(device+".toml"), `tcp.enabled = true
cal = {enabled = true, role = "both", dir = "cal", credential = "van.key"}
erra = {enabled = true, inbox = "erra"}
ndn.enabled = true
webshare = {enabled = true, private_origins = ["127.0.0.1"], proxy = "`+free.Addr().String()+"\"}\n"...))
}
