package keyring

const MaxItemSize = maxItemSize

var ErrBadWrap = errBadWrap
