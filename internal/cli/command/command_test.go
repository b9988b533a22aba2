package command

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestInterruptionIsReportedInPlainWords(t *testing.T) {
	root := &cobra.Command{Use: "tool", RunE: func(*cobra.Command, []string) error { return fmt.Errorf("read: %w", context.Canceled) }}
	var out strings.Builder
	if exit := Run(root, []string{}, &out, &out); exit != exitFailure || out.String() != "tool: interrupted\n" {
		t.Errorf("exit status %d with %q", exit, &out)
	}
}
