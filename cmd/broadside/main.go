// Command broadside publishes signed files, and keeps them up to date between
// passing vehicles.
package main

import (
	"os"

	"broadside/internal/cli"
)

func main() {
	os.Exit(cli.Main(os.Args[1:], os.Stdout, os.Stderr))
}
