package admin

func (s *Service) listApplicants(x *exchange) error {
	limit, err := x.limit()
	if err != nil {
		return err
	}
	list, err := s.SignIn.Applicants(x.context(), limit)
	return replyUnless(x, list, err)
}
