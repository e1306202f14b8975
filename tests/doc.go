// Package tests holds the checks that span packages: the direction of imports
// here, and whole groups in the packages below.
package tests
