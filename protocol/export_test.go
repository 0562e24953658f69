package protocol

var ParseSize = parseSize
