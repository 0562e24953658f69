package console

import "slices"

// manyRoles is more than can be taken in at a glance.
const manyRoles = 12

// roleChoice is a tick box for each role.
type roleChoice []roleBox

type roleBox struct {
	Name string
	Held bool
}

// Long reports whether the boxes need a frame that scrolls, and a search.
func (c roleChoice) Long() bool { return len(c) > manyRoles }

// newRoleChoice puts those that are held first. There they show without scrolling, and the form keeps their order, which
// decides the role of a call that claims none.
func newRoleChoice(all, held []string) (choice roleChoice) {
	for _, name := range held {
		if slices.Contains(all, name) {
			choice = append(choice, roleBox{name, true})
		}
	}
	for _, name := range all {
		if !slices.Contains(held, name) {
			choice = append(choice, roleBox{name, false})
		}
	}
	return choice
}
