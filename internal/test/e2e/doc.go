// Package e2e holds only tests. They build the broadside program and drive it as
// its users do: in network namespaces on an emulated channel, and in a virtual
// machine with virtual radios. Run them with -v to see what they measure.
package e2e
