// Package tests holds the checks that span packages: imports and docs
// here, and whole groups in the packages below.
package tests
