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

// A daemon is a running `broadside run`, reached as curl would.
type daemon struct {
	site
	cmd    *exec.Cmd
	client *http.Client
}

// start runs the device that configure named, by launch, until the test ends.
func (s site) start(device string, launch func(*exec.Cmd) (wait func() error, _ error)) daemon {
	s.t.Helper()
	d := daemon{site: s, cmd: s.command(context.Background(), "broadside run --config "+device+".toml")}
	log := must.Get(os.Create(s.path(device + ".log")))
	defer log.Close()
	d.cmd.Stderr = log
	wait, err := launch(d.cmd)
	must.NoError(s.t, err)
	s.t.Cleanup(func() {
		_ = d.cmd.Process.Signal(syscall.SIGTERM) // if it has ended, wait says why
		if err := wait(); err != nil || s.t.Failed() {
			s.t.Errorf("%s ended with %v:\n%s", device, err, s.read(device+".log"))
		}
	})
	dial := func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", s.path(device+".sock"))
	}
	d.client = &http.Client{Timeout: patience, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	eventually(s.t, "the status socket", func() bool {
		conn, err := dial(s.t.Context(), "", "")
		return err == nil && conn.Close() == nil
	})
	return d
}

func directly(cmd *exec.Cmd) (func() error, error) { return cmd.Wait, cmd.Start() }

// send takes a request such as "GET /v1/status".
func (d daemon) send(request, body string) *http.Response {
	d.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	response, err := d.client.Do(must.Get(http.NewRequest(method, "http://localhost"+path, strings.NewReader(body))))
	must.NoError(d.t, err)
	return response
}

// ask returns the body of an answer, which must have that status.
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

// await returns the first answer that has the text.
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

// enableModes turns every mode on, with no network but the proxy's port on loopback.
func (s site) enableModes(device string) {
	free := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	must.NoError(s.t, free.Close())
	s.run("broadside cal issue --dir " + caDir + " --role both --out van.key van")
	s.write(device+".toml", append(s.read(device+".toml"), `tcp.enabled = true
cal = {enabled = true, role = "both", dir = "cal", credential = "van.key"}
erra = {enabled = true, inbox = "erra"}
ndn.enabled = true
webshare = {enabled = true, private_origins = ["127.0.0.1"], proxy = "`+free.Addr().String()+"\"}\n"...))
}
