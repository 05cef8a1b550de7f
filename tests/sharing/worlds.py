"""Random worlds that also have shared rows and generic keys."""

import uuid

from django.contrib.contenttypes.models import ContentType

from tests.random_worlds import MODELS, RandomWorld
from tests.sharing.models import Binder, Pin, Remark, Sheet, Star, Topic
from tests.zoo.models import Doc, Org, Shelf, Team

SHARING_MODELS = [Binder, Sheet, Topic, Remark, Pin, Star]
ALL_MODELS = [*MODELS, *SHARING_MODELS]


class SharingWorld(RandomWorld):
    def _scopes(self):
        super()._scopes()
        for _ in range(3):
            self._binder()
        for slug in ("1", "north"):
            broader, binders = self.some(self.of(Topic), 1), self.some(self.of(Binder), 2)
            traits = {"inside": broader + binders, "can_be_scope": True, "home": []}
            topic = self.rows[self._thing(Topic, values={"slug": slug}, **traits)]
            topic.broader.set(map(self.rows.get, broader))
            topic.binders.set(map(self.rows.get, binders))
        for _ in range(2):
            binder, team = self.pick(self.of(Binder), 0.2), self.pick(self.of(Team), 0.6)
            author = self.pick(self.users, 0.2)
            keys = {"binder": binder, "team": team, "author": author}
            traits = {"inside": [binder, team], "home": [binder], "needs_member": True}
            self._thing(Sheet, keys, {"pk": self._uuid()}, owners=[author], **traits)

    def _uuid(self):
        return uuid.UUID(int=self.random.getrandbits(128), version=4)

    def _binder(self):
        teams, orgs = self.some(self.of(Team), 2), self.some(self.of(Org), 1)
        shelf, author = self.pick(self.of(Shelf), 0.7), self.pick(self.users, 0.7)
        traits = {"inside": [*teams, *orgs, shelf], "can_be_scope": True, "home": []}
        name = self._thing(Binder, {"shelf": shelf, "author": author}, owners=[author], **traits)
        self.rows[name].teams.set(map(self.rows.get, teams))
        self.rows[name].orgs.set(map(self.rows.get, orgs))

    def _contents(self):
        super()._contents()
        for _ in range(4):
            self._remark()

        # The organization "1" has the key of a shelf, perhaps, and "north" fits no integer.
        parent = self.pick([*self.of(Shelf), "org1"])
        values = {"pk": self._uuid(), "object_id": int(self.rows[parent].pk)}
        self._thing(Pin, values=values | self._type_of(parent), inside=[parent])
        team = self.pick(self.of(Team))
        named = self.pick([team, team, "org0"])
        values = {"slug": "1", "object_id": self.rows[team].pk, **self._type_of(named)}
        self._thing(Star, values=values, inside=[team] if named == team else [])

    def _remark(self):
        model = self.pick([Org, Team, Team, Binder, Remark, Doc])
        parent = self.pick(self.of(model) or self.of(Org))
        values = self._type_of(parent)
        object_id = str(self.rows[parent].pk)
        if model is Team and self.random.random() < 0.5:
            object_id = object_id.replace("-", "")
        if self.random.random() < 0.25:
            object_id = self.pick([f"0{object_id}", f"{object_id} ", "NORTH", "", "9" * 30])
            parent = None
        if model is Doc:
            parent = None  # it is not among the models of the scope
        home = [parent] if model in (Binder, Remark) and parent not in self.of(Org) else []
        values["object_id"] = object_id
        self._thing(Remark, values=values, inside=[parent], home=home, can_be_scope=True)

    def _type_of(self, name):
        return {"content_type": ContentType.objects.get_for_model(self.rows[name])}

    def _rule(self):
        rule = super()._rule()
        if self.random.random() < 0.15:
            rule.on = self.pick(SHARING_MODELS)._meta.label
        return rule
