package console

import "github.com/qmesh/qmesh/localapi"

func showBrokers(r *request) error {
	list, err := get[localapi.BrokerList](r, "/v1/admin/brokers")
	if err == nil {
		render(r, list)
	}
	return err
}
