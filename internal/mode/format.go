package mode

import "errors"

// ErrLaterFormat follows the path of a mode's file that this release must neither use nor
// replace.
var ErrLaterFormat = errors.New("was written by a later release of Broadside")
