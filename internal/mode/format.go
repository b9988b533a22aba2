package mode

import "errors"

// ErrLaterFormat means that a mode's file is in a newer format, so this release must neither use
// nor replace it. Its text is meant to follow the path of the file.
var ErrLaterFormat = errors.New("was written by a later release of Broadside")
