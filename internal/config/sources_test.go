package config

var sourceMistakes []mistakeCase
