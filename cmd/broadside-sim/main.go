// Command broadside-sim estimates how fast an update would spread through a fleet.
package main

import (
	"os"

	"broadside/internal/planner/simcli"
)

func main() { os.Exit(simcli.Main(os.Args[1:], os.Stdout, os.Stderr)) }
