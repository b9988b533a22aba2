// Package child keeps a rig's programs from outliving a test that was killed.
package child
