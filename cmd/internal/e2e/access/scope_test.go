package access_test

import (
	"net/http"
	"testing"

	"github.com/qmesh/qmesh/broker"
)

func TestAScopeHoldsForAQconnSender(t *testing.T) {
	t.Parallel()
	m := newMesh(t, withRoles(broker.Role{Name: "till", Submit: []string{"print"}, To: "site=$site"}, broker.Role{Name: "printer", Provide: []string{"print"}}))
	place := func(name, site string) {
		m.Do(http.MethodPut, "/v1/admin/machines/"+name+"/labels", `{"labels":{"site":"`+site+`"}}`).OK()
	}
	till, paris, lyon := m.join("till", "till"), m.join("paris", "printer"), m.join("lyon", "printer")
	paris.offer(device{"front", "printer"})
	lyon.offer(device{"front", "printer"})
	place("paris", "paris")
	place("lyon", "lyon")
	till.call(printOn("paris").as("till")).fails(notAllowed) // it has no site

	for site, printers := range map[string]struct{ own, other *client }{"paris": {paris, lyon}, "lyon": {lyon, paris}} {
		place("till", site)
		till.call(printOn(map[string]string{"paris": "lyon", "lyon": "paris"}[site]).as("till")).fails(notAllowed)
		passes(till, printers.own, printOn(site).as("till"))
		for range 4 {
			passes(till, printers.own, frame{Target: target{Type: "printer"}, Type: "print", Role: "till"})
		}
		printers.other.undisturbed()
	}
}
