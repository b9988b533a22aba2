package air

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"

	"github.com/mdlayher/packet"
)

// A namespace is a network namespace that lasts while its file is open.
type namespace struct {
	file *os.File
}

// path returns a path by which another process can refer to the namespace.
func (ns *namespace) path() string {
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns.file.Fd())
}

func (ns *namespace) close() error { return ns.file.Close() }

// A script is a list of commands for ip, tc or nft.
type script []string

func (s *script) add(format string, args ...any) { *s = append(*s, fmt.Sprintf(format, args...)) }

func (ns *namespace) ip(s script) error {
	_, err := ns.run(s, "ip", "-batch", "-")
	return err
}

func (ns *namespace) tc(s script) error {
	_, err := ns.run(s, "tc", "-batch", "-")
	return err
}

// nft applies s as one transaction.
func (ns *namespace) nft(s script) error {
	_, err := ns.run(s, "nft", "--file", "-")
	return err
}

// run gives input to a program in the namespace and returns its output.
func (ns *namespace) run(input script, program string, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Stdin = strings.NewReader(strings.Join(input, "\n") + "\n")
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := ns.do(cmd.Run); err != nil {
		return "", fmt.Errorf("air: %s: %w: %s", program, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return stdout.String(), nil
}

func (ns *namespace) listen(link string, etherType uint16) (conn *packet.Conn, err error) {
	err = ns.do(func() error {
		ifi, err := net.InterfaceByName(link)
		if err == nil {
			conn, err = packet.Listen(ifi, packet.Raw, int(etherType), nil)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("air: listen on %s: %w", link, err)
	}
	return conn, nil
}
